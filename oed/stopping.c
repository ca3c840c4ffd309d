/* Python's own handlers wait until a library call returns, which inside MPI may be never. */
#include <signal.h>
#include <stdint.h>
#include <unistd.h>

static const char message[] = "oed: stopped; the same command resumes from what was saved\n";
static int speaks;

static void stop(int number) {
  if (speaks) (void)!write(2, message, sizeof message - 1);
  _exit(128 + number);
}

void stop_on(int64_t number, int64_t with_message) {
  speaks = with_message;
  signal(number, stop);
}
