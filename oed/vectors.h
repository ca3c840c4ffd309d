/* What the kernels share: a vector of as many doubles as one of the processor's registers holds. */
#include <stdint.h>

/* Wider vectors would be taken apart in memory. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define INLINE static inline __attribute__((always_inline))
#define AT(pointer) (*(vec *)(pointer))

typedef int64_t whole;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef whole mask __attribute__((vector_size(8 * LANES), aligned(8)));
