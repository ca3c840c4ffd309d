/* Tries all subsets of some candidates in the Gram form (see gram.py), depth first.

Taking a candidate eliminates its rows from K, the readings' covariance, and from N = F F'. Subsets
that begin alike share that work, and the last sensor is tried for LANES candidates at once.

Candidates stand in panels of LANES. Row t of the candidate in a lane is row
first_row[panel] + LANES t + lane of the matrices. enumeration.py lays them out so. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "vectors.h"

#define TALLEST 64
#define PACKED(a, b) ((a) * ((a) + 1) / 2 + (b))

/* What is left once the sensors of the levels above are taken. */
typedef struct {
    double *K, *N;      /* [part][row][column], up to the end of the row's own panel */
    vec *own_K, *own_N; /* [part][entry]: each candidate's own block, packed */
    double *value;      /* [case] */
    double money;
    whole *free;   /* [instrument] */
    uint8_t *open; /* [candidate] */
} Level;

typedef struct {
    whole count, size, entries, parts, cases, instruments, room, smaller_too, worst, has_N;
    const whole *heights, *first_row, *first_entry; /* [panel] */
    const whole *part_case, *case_scenario, *original, *instrument;
    const double *signs, *probabilities, *costs;
    const uint8_t *clashing;
    double threshold, tightening, *x, *y, *values;
    whole *path, *subsets, found, capacity;
    Level *levels;
} Search;

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec larger(vec a, vec b) { return choose(b > a, b, a); }

INLINE vec logarithm(vec x) {
    mask exponent = ((mask)x - 0x3fe6a09e667f3bcd) >> 52; /* leaves a factor near 1 */
    vec factor = (vec)((mask)x - (exponent << 52));
    vec s = (factor - 1) / (factor + 1), series = splat(1.0 / 21);
    for (int k = 19; k > 0; k -= 2) series = series * s * s + 1.0 / k;
    return 2 * s * series + M_LN2 * __builtin_convertvector(exponent, vec);
}

/* trace(K^-1 N), or log det K without N, for the candidates of one panel. */
INLINE vec panel_gain(const vec *own_K, const vec *own_N, const whole T) {
    vec K[PACKED(TALLEST, 0)], N[PACKED(TALLEST, 0)], factor[TALLEST], mixed[TALLEST];
    vec gain = {0}, product = splat(1);
    for (whole e = 0; e < PACKED(T, 0); e++) K[e] = own_K[e], N[e] = own_N ? own_N[e] : gain;
    for (whole p = 0; p < T; p++) {
        vec pivot = K[PACKED(p, p)], inverse = 1 / pivot;
        if (own_N)
            gain += N[PACKED(p, p)] * inverse;
        else
            product *= pivot;
        if (!own_N && (p % 8 == 7 || p == T - 1)) gain += logarithm(product), product = splat(1);
        for (whole a = p + 1; a < T; a++) {
            factor[a] = K[PACKED(a, p)] * inverse;
            mixed[a] = N[PACKED(a, p)] - 0.5 * N[PACKED(p, p)] * factor[a];
            for (whole b = p + 1; b <= a; b++) {
                K[PACKED(a, b)] -= K[PACKED(a, p)] * factor[b];
                if (own_N) N[PACKED(a, b)] -= mixed[a] * factor[b] + factor[a] * mixed[b];
            }
        }
    }
    return gain;
}

/* Of several copies of a candidate, only the last one before `limit` is taken. */
INLINE int may_take(const Search *s, const Level *level, whole j, whole limit) {
    return level->open[j] && !(j + 1 < limit && s->original[j] == s->original[j + 1]);
}

static void keep(Search *s, whole depth, whole last, double value) {
    if (s->found < s->capacity) {
        whole *subset = s->subsets + s->found * s->room;
        for (whole k = 0; k < s->room; k++)
            subset[k] = k < depth ? s->path[k] : k == depth ? last : -1;
        s->values[s->found] = value;
    }
    s->found++;
    if (value + s->tightening < s->threshold) s->threshold = value + s->tightening;
}

/* The value with each candidate of one panel as the last sensor. */
INLINE vec panel_values(const Search *s, const Level *level, whole panel, const whole T) {
    vec total = splat(s->worst ? -INFINITY : 0), in_scenario = splat(-INFINITY);
    for (whole c = 0, part = 0; c < s->cases; c++) {
        vec value = splat(level->value[c]);
        for (; part < s->parts && s->part_case[part] == c; part++) {
            whole at = part * s->entries + s->first_entry[panel];
            value -=
                s->signs[part] * (s->has_N ? panel_gain(level->own_K + at, level->own_N + at, T)
                                           : panel_gain(level->own_K + at, NULL, T));
        }
        if (s->cases == 1) return value;
        in_scenario = larger(in_scenario, value);
        whole scenario = s->case_scenario[c];
        if (c + 1 == s->cases || s->case_scenario[c + 1] != scenario) {
            total = s->worst ? larger(total, in_scenario)
                             : total + s->probabilities[scenario] * in_scenario;
            in_scenario = splat(-INFINITY);
        }
    }
    return total;
}

static void try_last(Search *s, whole depth, whole limit) {
    const Level *level = s->levels + depth;
    for (whole panel = 0; panel * LANES < limit; panel++) {
        whole T = s->heights[panel];
        vec values = T == 1   ? panel_values(s, level, panel, 1)
                     : T == 2 ? panel_values(s, level, panel, 2)
                     : T == 3 ? panel_values(s, level, panel, 3)
                              : panel_values(s, level, panel, T);
        mask worse = values > s->threshold;
        whole all_worse = -1;
        for (int lane = 0; lane < LANES; lane++) all_worse &= worse[lane];
        for (whole j = panel * LANES; !all_worse && j < limit && j < (panel + 1) * LANES; j++)
            if (!worse[j % LANES] && may_take(s, level, j, limit))
                keep(s, depth, j, values[j % LANES]);
    }
}

/* With L L' = K_jj, sets x = L^-1 K_j and y so that K loses x'x and N loses x'y + y'x.
   Returns what the candidate gains. `row` is its first, and `end` that of its panel. */
INLINE double factors(const Search *s, const double *K, const double *N, whole row, whole end,
                      const whole T) {
    double L[TALLEST][TALLEST], inverse[TALLEST], C[TALLEST][TALLEST], gain = 0;
    double *restrict x = s->x, *restrict y = s->y;
    const whole M = s->size;
    for (whole a = 0; a < T; a++) {
        for (whole b = 0; b <= a; b++) {
            double sum = K[(row + LANES * a) * M + row + LANES * b] + (a == b);
            for (whole k = 0; k < b; k++) sum -= L[a][k] * L[b][k];
            if (b < a)
                L[a][b] = sum * inverse[b];
            else
                inverse[a] = 1 / sqrt(sum), gain += N ? 0 : log(sum);
        }
    }
    for (whole a = 0; N && a < T; a++)
        for (whole b = 0; b < T; b++) {
            double sum = N[(row + LANES * a) * M + row + LANES * b];
            for (whole k = 0; k < a; k++) sum -= L[a][k] * C[k][b];
            C[a][b] = sum * inverse[a];
        }
    for (whole a = 0; N && a < T; a++) {
        for (whole b = 0; b < T; b++) {
            for (whole k = 0; k < b; k++) C[a][b] -= L[b][k] * C[a][k];
            C[a][b] *= inverse[b];
        }
        gain += C[a][a];
    }
    for (whole c = 0; c < end; c += LANES) {
        vec u[TALLEST], v[TALLEST];
        for (whole a = 0; a < T; a++) {
            u[a] = AT(K + (row + LANES * a) * M + c);
            v[a] = N ? AT(N + (row + LANES * a) * M + c) : u[a];
            for (whole k = 0; k < a; k++) u[a] -= L[a][k] * u[k], v[a] -= L[a][k] * v[k];
            u[a] *= inverse[a], v[a] *= inverse[a];
        }
        for (whole a = 0; a < T; a++) {
            AT(x + a * M + c) = u[a];
            for (whole k = 0; N && k < T; k++) v[a] -= 0.5 * C[a][k] * u[k];
            if (N) AT(y + a * M + c) = v[a];
        }
    }
    return gain;
}

INLINE void update_own(const Search *s, const Level *from, Level *to, whole part, whole panel,
                       const whole T, const whole height, const int has_N) {
    const double *x = s->x + s->first_row[panel], *y = s->y + s->first_row[panel];
    whole at = part * s->entries + s->first_entry[panel], M = s->size;
    for (whole a = 0; a < height; a++)
        for (whole b = 0; b <= a; b++, at++) {
            vec K = from->own_K[at], N = has_N ? from->own_N[at] : K;
            for (whole t = 0; t < T; t++) {
                vec xa = AT(x + t * M + LANES * a), xb = AT(x + t * M + LANES * b);
                K -= xa * xb;
                if (has_N) N -= xa * AT(y + t * M + LANES * b) + AT(y + t * M + LANES * a) * xb;
            }
            to->own_K[at] = K;
            if (has_N) to->own_N[at] = N;
        }
}

INLINE void update_row(const Search *s, const Level *from, Level *to, whole at, whole row,
                       whole end, const whole T, const int has_N) {
    const double *restrict x = s->x, *restrict y = s->y, *old_K = from->K + at,
                           *old_N = from->N + at;
    double *restrict new_K = to->K + at, *restrict new_N = to->N + at;
    const whole M = s->size;
    for (whole c = 0; c < end; c += LANES) {
        vec K = AT(old_K + c), N = has_N ? AT(old_N + c) : K;
        for (whole t = 0; t < T; t++) {
            K -= x[t * M + row] * AT(x + t * M + c);
            if (has_N) N -= x[t * M + row] * AT(y + t * M + c) + y[t * M + row] * AT(x + t * M + c);
        }
        AT(new_K + c) = K;
        if (has_N) AT(new_N + c) = N;
    }
}

/* Fills the next level for the candidates before j. Only `in_full` can it be taken from again. */
INLINE void eliminate(const Search *s, whole depth, whole j, int in_full, const whole T,
                      const int has_N) {
    const Level *from = s->levels + depth;
    Level *to = s->levels + depth + 1;
    whole M = s->size, row = s->first_row[j / LANES] + j % LANES;
    memcpy(to->value, from->value, s->cases * sizeof(double));
    for (whole part = 0; part < s->parts; part++) {
        const double *K = from->K + part * M * M, *N = has_N ? from->N + part * M * M : NULL;
        double gain = factors(s, K, N, row, s->first_row[j / LANES + 1], T);
        to->value[s->part_case[part]] -= s->signs[part] * gain;
        for (whole panel = 0; panel * LANES < j; panel++) {
            whole height = s->heights[panel];
            if (height == T)
                update_own(s, from, to, part, panel, T, T, has_N);
            else
                update_own(s, from, to, part, panel, T, height, has_N);
        }
        for (whole i = 1; in_full && i < j; i++)
            for (whole t = 0, panel = i / LANES; t < s->heights[panel]; t++) {
                whole other = s->first_row[panel] + LANES * t + i % LANES;
                update_row(s, from, to, (part * M + other) * M, other, s->first_row[panel + 1], T,
                           has_N);
            }
    }
}

static void take(Search *s, whole depth, whole j, int in_full) {
    const Level *from = s->levels + depth;
    Level *to = s->levels + depth + 1;
    s->path[depth] = j;
    if (s->smaller_too || s->instruments > 1) {
        to->money = from->money - s->costs[j];
        for (whole k = 0; k < s->instruments; k++)
            to->free[k] = from->free[k] - (k == s->instrument[j]);
        for (whole i = 0; i < j; i++)
            to->open[i] = from->open[i] && !s->clashing[j * s->count + i] &&
                          s->costs[i] <= to->money && to->free[s->instrument[i]] > 0;
    }
    whole T = s->heights[j / LANES];
#define ELIMINATE(T) \
    (s->has_N ? eliminate(s, depth, j, in_full, T, 1) : eliminate(s, depth, j, in_full, T, 0))
    T == 1 ? ELIMINATE(1) : T == 2 ? ELIMINATE(2) : T == 3 ? ELIMINATE(3) : ELIMINATE(T);
}

/* Adds the remaining sensors from the candidates before `limit`, the next of them from `first` on. */
static void visit(Search *s, whole depth, whole first, whole limit) {
    whole left = s->room - depth;
    if (left == 1 || s->smaller_too) try_last(s, depth, limit);
    whole lowest = s->smaller_too ? 1 : left - 1;
    for (whole j = limit - 1; left > 1 && j >= lowest && j >= first && s->found <= s->capacity; j--)
        if (may_take(s, s->levels + depth, j, limit)) {
            take(s, depth, j, left > 2);
            visit(s, depth + 1, 0, j);
        }
}

static void *carve(char **memory, size_t bytes) {
    void *start = *memory;
    *memory += (bytes + 63) / 64 * 64;
    return start;
}

/* Writes the subsets whose value is at most `threshold`, padded with -1, and returns their number.
   It is above `capacity` if they did not fit, and -1 if memory ran out. */
whole enumerate(whole count, whole room, whole first, whole smaller_too, const whole *heights,
                const whole *first_row, const whole *first_entry, whole parts, double *K, double *N,
                const double *signs, const whole *part_case, whole cases, double *case_values,
                const whole *case_scenario, const double *probabilities, whole worst,
                const whole *original, const double *costs, double money, const uint8_t *clashing,
                const whole *instrument, whole instruments, const whole *quotas, double threshold,
                double tightening, whole capacity, whole *subsets, double *values) {
    whole panels = (count + LANES - 1) / LANES, M = first_row[panels],
          entries = first_entry[panels];
    whole path[room];
    Level levels[room];
    Search s = {count,         M,           entries,       parts,     cases,      instruments,
                room,          smaller_too, worst,         N != NULL, heights,    first_row,
                first_entry,   part_case,   case_scenario, original,  instrument, signs,
                probabilities, costs,       clashing,      threshold, tightening, NULL,
                NULL,          values,      path,          subsets,   0,          capacity,
                levels};
    size_t square = 8 * parts * M * M, own = sizeof(vec) * parts * entries,
           strip = 8 * M * M / LANES;
    size_t each = 2 * own + 8 * (cases + instruments) + count + 512;
    char *block = malloc(room * each + (room > 2 ? room - 2 : 0) * 2 * square + 2 * strip + 512);
    if (!block) return -1;
    char *memory = block + 64 - (uintptr_t)block % 64;
    s.x = carve(&memory, strip), s.y = carve(&memory, strip); /* M / LANES rows of M */
    for (whole depth = 0; depth < room; depth++) {
        Level *level = levels + depth;
        size_t bytes = depth > 0 && depth < room - 1 ? square : 0;
        level->K = carve(&memory, bytes), level->N = carve(&memory, bytes);
        level->own_K = carve(&memory, own), level->own_N = carve(&memory, own);
        level->value = carve(&memory, 8 * cases), level->free = carve(&memory, 8 * instruments);
        level->open = memset(carve(&memory, count), 1, count);
    }
    levels->K = K, levels->N = N ? N : K, levels->value = case_values, levels->money = money;
    memcpy(levels->free, quotas, 8 * instruments);
    for (whole part = 0; part < parts; part++)
        for (whole j = 0; j < panels * LANES; j++) {
            whole panel = j / LANES, row = first_row[panel] + j % LANES;
            whole at = part * entries + first_entry[panel];
            for (whole a = 0; a < heights[panel]; a++)
                for (whole b = 0; b <= a; b++, at++) {
                    whole entry = (part * M + row + LANES * a) * M + row + LANES * b;
                    levels->own_K[at][j % LANES] = K[entry] + (a == b);
                    levels->own_N[at][j % LANES] = N ? N[entry] : 0;
                }
        }
    visit(&s, 0, first, count);
    free(block);
    return s.found;
}

/* The gain of each of `count` sets of `height` rows, from matrices of `size` rows in plain order. */
void gains_of(whole count, whole height, const whole *rows, whole size, const double *K,
              const double *N, double *gains) {
    vec own_K[PACKED(TALLEST, 0)], own_N[PACKED(TALLEST, 0)];
    for (whole start = 0; start < count; start += LANES) {
        for (whole lane = 0; lane < LANES; lane++) {
            const whole *set = rows + height * (start + lane < count ? start + lane : start);
            for (whole a = 0, at = 0; a < height; a++)
                for (whole b = 0; b <= a; b++, at++) {
                    own_K[at][lane] = K[set[a] * size + set[b]] + (a == b);
                    own_N[at][lane] = N ? N[set[a] * size + set[b]] : 0;
                }
        }
        vec gain = panel_gain(own_K, N ? own_N : NULL, height);
        for (whole lane = 0; lane < LANES && start + lane < count; lane++)
            gains[start + lane] = gain[lane];
    }
}

whole lanes(void) { return LANES; }
