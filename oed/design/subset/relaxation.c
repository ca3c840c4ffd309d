/* Depth-first branch and bound with the convex relaxation at every node, for few unknowns.

A node holds each candidate's weight between whole numbers `low` and `high`. With the information
M(w) = I + sum w_i G_i' G_i, and for any matrix Z and all w,

    A: trace(Q M^-1 Q')          >= <Q, Z>^2 / b(w)
    D: log det of M^-1's last q  >= log det(Z_q)^2 - q log(b(w) / q),  Z_q = Z's last q columns,

where b(w) = trace(Z M(w) Z') = |Z|^2 + sum w_i |Z G_i'|^2 is linear in w. Newton's method only
serves to find a good Z. So a bound holds however early it stops, and however inaccurate its
factorisations are; only the rounding in the two formulas counts, and is allowed for. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "vectors.h"

#define EACH(i, n) for (whole i = 0; i < (n); i++)
#define PADDED(n) (((n) + LANES - 1) / LANES * LANES)
#define NEWTON_STEPS 12
#define TOLERANCE 0.1 /* to which a quadratic model is solved, beside its first violation */
#define PRECISION 1.5 /* the gap at which a node branches, beside its distance from being cut off */
#define PATIENCE 30   /* nodes, before a small subtree is handed back to be enumerated */

typedef struct {
    double bound, *low, *high, *weight;
} Node;

/* One scenario. Its matrices have r columns, padded to `wide`; `by_entry` ones have a row for each
   entry of z or of the goal, and a column for each row of the node's candidates. */
typedef struct {
    const double *rows, *Q;
    const whole *first;    /* [candidate]: its first row */
    whole q, used, *start; /* the node's rows, and each of its candidates' first one */
    double constant, share, value, offset, fixed; /* <Q, Z> or log det(Z_q)^2; |Z|^2 */
    double *sizes, *inverse, *Z, *G_by_entry, *U_by_entry, *Y_by_entry, *gains;
} Scenario;

typedef struct {
    whole n, r, wide, pitch, scenarios, is_A, budget, instruments;
    const double *probabilities, *prices, *costs;
    const whole *instrument, *quotas;
    const uint8_t *clashing;
    double sharpness, total, money, threshold;
    Scenario *scenario;
    /* The node's candidates: first the `free` ones, then those that are fixed above zero. */
    whole free, live, *member, *order;
    double *gains, *rates, *slopes, *step, *trial, *down, *up, *per_price, *columns, *by_row;
    uint8_t *has_column;
} Tree;

/* Tightens `high` by the rules, given `low`. Returns 0 if `low` itself breaks them. */
static int propagate(const Tree *t, Node *node) {
    double left = t->budget, money = t->money, quota[t->instruments];
    EACH(k, t->instruments) quota[k] = t->quotas[k];
    EACH(i, t->n) {
        if (!node->low[i]) continue;
        left -= node->low[i], money -= node->low[i] * t->costs[i],
            quota[t->instrument[i]] -= node->low[i];
        if (t->clashing)
            EACH(j, t->n)
                if (t->clashing[i * t->n + j]) node->high[j] = 0;
    }
    if (money < 0) return 0;
    EACH(i, t->n) {
        double most = left < quota[t->instrument[i]] ? left : quota[t->instrument[i]];
        if (most * t->costs[i] > money) most = floor(money / t->costs[i]);
        if (node->high[i] > node->low[i] + most) node->high[i] = node->low[i] + most;
        if (node->high[i] < node->low[i]) return 0;
    }
    return 1;
}

/* Lists the node's candidates, gathers their rows, and fits the parent's weights to the node. */
static void enter(Tree *t, Node *node) {
    t->live = 0;
    EACH(i, t->n)
        if (node->high[i] > node->low[i]) t->member[t->live++] = i;
    t->free = t->live;
    EACH(i, t->n)
        if (node->high[i] == node->low[i] && node->low[i]) t->member[t->live++] = i;
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios; s++) {
        s->used = 0;
        EACH(m, t->live) {
            s->start[m] = s->used;
            for (whole row = s->first[t->member[m]]; row < s->first[t->member[m] + 1];
                 row++, s->used++)
                EACH(a, t->r) s->G_by_entry[a * t->pitch + s->used] = s->rows[row * t->wide + a];
        }
        s->start[t->live] = s->used;
    }
    double left = t->total, above = 0, inside = 0;
    EACH(i, t->n) {
        double low = node->low[i], high = node->high[i], *w = node->weight + i;
        *w = *w < low ? low : *w > high ? high : *w;
        left -= t->prices[i] * *w, above += t->prices[i] * (*w - low);
        if (high > low) inside += t->prices[i] * (*w - low) * (high - *w) / (high - low);
    }
    EACH(m, t->free) {
        whole i = t->member[m];
        double low = node->low[i], high = node->high[i], *w = node->weight + i;
        if (left < 0)
            *w = low + (*w - low) * fmax(1 + left / above, 0);
        else if (inside > 0)
            *w += fmin(left / inside, 1) * (*w - low) * (high - *w) / (high - low);
    }
}

/* Sets `inverse` to L^-1 for L L' = M(weight), and the scenario's value. */
static void factorise(const Tree *t, Scenario *s, const double *weight) {
    const whole r = t->r, wide = t->wide;
    double M[r * wide] __attribute__((aligned(64))), *inverse = s->inverse, least[r];
    memset(M, 0, sizeof M);
    EACH(m, t->live) {
        whole i = t->member[m];
        for (whole row = s->first[i]; weight[i] > 0 && row < s->first[i + 1]; row++) {
            const double *g = s->rows + row * wide;
            for (whole c = 0; c < wide; c += LANES) {
                vec scaled = weight[i] * AT(g + c);
                EACH(a, c + LANES < r ? c + LANES : r) AT(M + a * wide + c) += g[a] * scaled;
            }
        }
    }
    memset(inverse, 0, 8 * r * wide);
    EACH(a, r)
        least[a] = 1 + 1e-14 * M[a * wide + a], M[a * wide + a] += 1, inverse[a * wide + a] = 1;
    EACH(p, r) {
        double pivot = M[p * wide + p], scale = 1 / sqrt(pivot > least[p] ? pivot : least[p]);
        whole from = p / LANES * LANES;
        for (whole c = from; c < wide; c += LANES) AT(M + p * wide + c) *= scale;
        for (whole c = 0; c <= from; c += LANES) AT(inverse + p * wide + c) *= scale;
        for (whole a = p + 1; a < r; a++) {
            double factor = M[p * wide + a];
            for (whole c = a / LANES * LANES; c < wide; c += LANES)
                AT(M + a * wide + c) -= factor * AT(M + p * wide + c);
            for (whole c = 0; c <= from; c += LANES)
                AT(inverse + a * wide + c) -= factor * AT(inverse + p * wide + c);
        }
    }
    if (!t->is_A) {
        memcpy(s->Z, inverse + (r - s->q) * wide, 8 * s->q * wide);
        s->offset = 0;
        EACH(k, s->q) s->offset += 2 * log(s->Z[k * wide + r - s->q + k]);
        s->value = s->constant + s->offset;
        return;
    }
    vec sum = {0};
    memset(s->Z, 0, 8 * s->q * wide);
    EACH(k, s->q) {
        EACH(a, r) {
            double entry = 0;
            EACH(b, a + 1) entry += s->Q[k * wide + b] * inverse[a * wide + b];
            for (whole c = 0; c <= a; c += LANES)
                AT(s->Z + k * wide + c) += entry * AT(inverse + a * wide + c);
        }
        for (whole c = 0; c < wide; c += LANES)
            sum += AT(s->Z + k * wide + c) * AT(s->Q + k * wide + c);
    }
    s->offset = 0;
    EACH(lane, LANES) s->offset += sum[lane];
    s->value = s->constant + s->offset;
}

/* The combined value at `weight`. Sets each scenario's share in its gradient. */
static double evaluate(Tree *t, const double *weight) {
    double worst = -INFINITY, sum = 0;
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios; s++) {
        factorise(t, s, weight);
        s->share = t->probabilities[s - t->scenario];
        worst = fmax(worst, s->value), sum += s->share * s->value;
    }
    if (!t->sharpness) return sum;
    double sharpness = t->free ? t->sharpness : 1e12 * t->sharpness;
    sum = 0;
    EACH(k, t->scenarios)
        sum += t->scenario[k].share *= exp(sharpness * (t->scenario[k].value - worst));
    EACH(k, t->scenarios) t->scenario[k].share /= sum;
    return worst + log(sum) / sharpness;
}

/* product = matrix times G', for a matrix of `height` rows whose row a ends at a + `reach`. */
INLINE void times_rows(const Tree *t, const Scenario *s, const double *matrix, whole height,
                       whole reach, double *product) {
    for (whole c = 0; c < s->used; c += 2 * LANES)
        EACH(a, height) {
            vec first = {0}, second = {0};
            EACH(b, a + reach < t->r ? a + reach : t->r) {
                first += matrix[a * t->wide + b] * AT(s->G_by_entry + b * t->pitch + c);
                second += matrix[a * t->wide + b] * AT(s->G_by_entry + b * t->pitch + c + LANES);
            }
            AT(product + a * t->pitch + c) = first, AT(product + a * t->pitch + c + LANES) = second;
        }
}

/* Sets `gains` to upper limits on |Z G_i'|^2, and `fixed` to one on |Z|^2. */
static void differentiate(Tree *t) {
    memset(t->gains, 0, 8 * t->live);
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios; s++) {
        times_rows(t, s, s->Z, s->q, t->is_A ? t->r : t->r - s->q + 1, s->Y_by_entry);
        double spread = 0, rounding = (t->r + 2) * DBL_EPSILON;
        s->fixed = 0;
        EACH(e, s->q * t->wide) s->fixed += s->Z[e] * s->Z[e];
        if (t->is_A)
            EACH(e, s->q * t->wide) spread += fabs(s->Z[e] * s->Q[e]);
        s->offset -= s->q * rounding * (t->is_A ? spread : 1 + fabs(s->offset));
        for (whole c = 0; c < s->used; c += LANES) {
            vec sum = {0};
            EACH(k, s->q)
                sum += AT(s->Y_by_entry + k * t->pitch + c) * AT(s->Y_by_entry + k * t->pitch + c);
            AT(t->by_row + c) = sum;
        }
        double error = rounding * sqrt(s->fixed);
        EACH(m, t->live) {
            double sum = 0;
            for (whole c = s->start[m]; c < s->start[m + 1]; c++) sum += t->by_row[c];
            double root = sqrt(sum) + error * s->sizes[t->member[m]];
            t->gains[m] += s->share * (s->gains[m] = root * root);
        }
    }
}

/* Raises the node's bound by the best that b(w) can be. Unless that cuts the node off, it then
   narrows `low` and `high` where the reduced costs allow, and returns how many it changed. */
static whole bound_and_fix(Tree *t, Node *node, int may_fix) {
    double b = 0, offset = 0, constant = 0, q = 0, left = t->total, least = INFINITY, held = 0;
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios; s++)
        b += s->share * s->fixed, offset += s->share * s->offset,
            constant += s->share * s->constant, q += s->share * s->q;
    EACH(m, t->live) {
        whole i = t->member[m];
        b += node->low[i] * t->gains[m], left -= node->low[i] * t->prices[i];
        t->rates[m] = t->gains[m] / t->prices[i];
        if (m < t->free && node->weight[i] > node->low[i])
            held += (node->high[i] - node->low[i]) * t->prices[i],
                least = t->rates[m] < least ? t->rates[m] : least;
    }
    /* The knapsack fills from the best rate down, and those that have weight could hold it all. */
    whole count = 0;
    EACH(m, t->free) {
        if (held > left + 1e-9 * t->total && t->rates[m] < least) continue;
        whole place = count++;
        for (; place > 0 && t->rates[t->order[place - 1]] < t->rates[m]; place--)
            t->order[place] = t->order[place - 1];
        t->order[place] = m;
    }
    double last_in = INFINITY, first_out = 0;
    EACH(k, count) {
        whole m = t->order[k], i = t->member[m];
        double amount = fmin((node->high[i] - node->low[i]) * t->prices[i], fmax(left, 0));
        b += amount * t->rates[m], left -= amount;
        if (amount > 0) last_in = t->rates[m];
        if (amount < (node->high[i] - node->low[i]) * t->prices[i]) {
            first_out = t->rates[m];
            break;
        }
    }
    if (left > 0) last_in = 0;
    b *= 1 + 4 * (t->live + t->r * t->r) * DBL_EPSILON;
    double bound = constant + (t->is_A ? (offset > 0 ? offset * offset / b : 0)
                               : q     ? offset - q * log(b / q)
                                       : 0);
    bound -= 8 * DBL_EPSILON * (fabs(constant) + fabs(offset));
    if (bound > node->bound) node->bound = bound;
    if (!may_fix || !(node->bound < t->threshold) || (t->is_A && offset <= 0)) return 0;
    double enough = t->is_A ? offset * offset / (t->threshold - constant)
                            : q * exp((constant + offset - t->threshold) / q);
    double slack = b - enough + 1e-11 * b;
    whole changed = 0;
    for (whole m = 0; m < t->free && slack > 0; m++) {
        whole i = t->member[m];
        double range = node->high[i] - node->low[i];
        double to_drop = t->gains[m] - first_out * t->prices[i],
               to_add = last_in * t->prices[i] - t->gains[m];
        if (t->rates[m] >= last_in && to_drop * range > slack)
            node->low[i] = node->high[i] - floor(slack / to_drop), changed++;
        else if (t->rates[m] <= first_out && to_add * range > slack)
            node->high[i] = node->low[i] + floor(slack / to_add), changed++;
    }
    return changed;
}

/* Column m of the Hessian in the free candidates' spending, which is price times weight. */
static const double *column(Tree *t, whole m) {
    double *result = t->columns + m * PADDED(t->n + 1);
    if (t->has_column[m]) return result;
    t->has_column[m] = 1;
    memset(result, 0, 8 * PADDED(t->free + 1));
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios && m < t->free; s++) {
        whole hidden = t->is_A ? t->r : t->r - s->q, end = s->start[t->free], pitch = t->pitch;
        for (whole c = 0; c < end; c += LANES) {
            vec sum = {0};
            for (whole row = s->start[m]; row < s->start[m + 1]; row++) {
                vec y = {0}, u = {0};
                EACH(k, s->q)
                    y += s->Y_by_entry[k * pitch + row] * AT(s->Y_by_entry + k * pitch + c);
                EACH(k, hidden)
                    u += s->U_by_entry[k * pitch + row] * AT(s->U_by_entry + k * pitch + c);
                sum += t->is_A ? 2 * u * y : y * (2 * u + y);
            }
            AT(t->by_row + c) = s->share * sum;
        }
        if (end == t->free)
            EACH(j, t->free) result[j] += t->by_row[j];
        else
            EACH(j, t->free)
                for (whole c = s->start[j]; c < s->start[j + 1]; c++) result[j] += t->by_row[c];
        double apart = t->sharpness * s->share * (s->gains[m] - t->gains[m]);
        if (apart)
            EACH(j, t->free) result[j] += apart * (s->gains[j] - t->gains[j]);
    }
    if (m < t->free)
        EACH(j, t->free) result[j] *= t->per_price[j] * t->per_price[m];
    return result;
}

/* Among the entries that have `room`, the one where `sign` times the slope is largest, or -1. */
INLINE whole steepest(const double *slopes, const double *room, whole size, const double sign) {
    vec best = -INFINITY - (vec){0};
    mask place, where;
    EACH(lane, LANES) place[lane] = lane, where[lane] = -1;
    for (whole c = 0; c < size; c += LANES, place += LANES) {
        vec slope = sign * AT(slopes + c);
        mask better = (slope > best) & (AT(room + c) > 0);
        best = (vec)((better & (mask)slope) | (~better & (mask)best));
        where = (better & place) | (~better & where);
    }
    int lane = 0;
    for (int other = 1; other < LANES; other++) lane = best[other] > best[lane] ? other : lane;
    return where[lane];
}

/* Minimises the quadratic model by moving spending between two candidates at a time. Entry `free`
   stands for what is not spent. Sets `step`, and returns the model's slope along it. */
static double newton_step(Tree *t, const Node *node) {
    const whole size = t->free + 1;
    double *restrict slopes = t->slopes, *restrict down = t->down, *restrict up = t->up,
                     unspent = t->total;
    for (Scenario *s = t->scenario; s < t->scenario + t->scenarios; s++)
        times_rows(t, s, s->inverse, t->is_A ? t->r : t->r - s->q, 1, s->U_by_entry);
    EACH(m, t->live) unspent -= t->prices[t->member[m]] * node->weight[t->member[m]];
    EACH(m, t->free) {
        whole i = t->member[m];
        down[m] = (node->weight[i] - node->low[i]) * t->prices[i],
        up[m] = (node->high[i] - node->weight[i]) * t->prices[i];
        slopes[m] = -t->rates[m], t->per_price[m] = 1 / t->prices[i];
    }
    for (whole m = t->free; m < PADDED(size); m++) down[m] = up[m] = slopes[m] = 0;
    down[t->free] = unspent > 1e-12 * t->total ? unspent : 0;
    memset(t->has_column, 0, size);
    double wanted = 0;
    EACH(round, 8 * size) {
        whole to = steepest(slopes, up, size, -1), from = steepest(slopes, down, size, 1);
        if (to < 0 || from < 0) break;
        double lowest = slopes[to], highest = slopes[from];
        if (!(highest - lowest > wanted)) break;
        if (from < t->free && !wanted) wanted = TOLERANCE * (highest - lowest);
        const double *restrict a = column(t, to), *restrict b = column(t, from);
        double curvature = a[to] + b[from] - 2 * a[from],
               amount = up[to] < down[from] ? up[to] : down[from];
        if (curvature * amount > highest - lowest) amount = (highest - lowest) / curvature;
        up[to] -= amount, down[to] += amount, down[from] -= amount;
        if (from < t->free) up[from] += amount;
        for (whole c = 0; c < size; c += LANES) AT(slopes + c) += amount * (AT(a + c) - AT(b + c));
    }
    double slope = 0;
    EACH(m, t->free) {
        whole i = t->member[m];
        double reached = up[m] > 0 ? node->low[i] + down[m] / t->prices[i] : node->high[i];
        slope -= t->gains[m] * (t->step[m] = reached - node->weight[i]);
    }
    return slope;
}

/* Moves the weights half way to even ones. From nearly singular ones, Newton's method crawls. */
static void spread_out(const Tree *t, Node *node) {
    double left = t->total, capacity = 0;
    EACH(i, t->n)
        left -= t->prices[i] * node->low[i],
            capacity += t->prices[i] * (node->high[i] - node->low[i]);
    double share = left < capacity ? fmax(left, 0) / capacity : 1;
    EACH(i, t->n)
        node->weight[i] =
            (node->weight[i] + node->low[i] + share * (node->high[i] - node->low[i])) / 2;
}

/* Improves the weights until the node is cut off or cannot be, or `precision` is reached. */
static whole relax(Tree *t, Node *node, double precision, whole steps) {
    double value = evaluate(t, node->weight);
    if (t->free && !(value - t->threshold < (t->is_A ? 10 * t->threshold : 5)))
        spread_out(t, node), value = evaluate(t, node->weight);
    for (whole number = 0;; number++) {
        differentiate(t);
        bound_and_fix(t, node, 0);
        if (!(node->bound < t->threshold) || !t->free) return 0;
        if (number == steps || (number && value - node->bound < precision * (t->threshold - value)))
            break;
        double slope = newton_step(t, node), length = 1, reached;
        if (!(slope < 0)) break;
        memcpy(t->trial, node->weight, 8 * t->n);
        for (;; length /= 2) {
            EACH(m, t->free)
                t->trial[t->member[m]] = node->weight[t->member[m]] + length * t->step[m];
            reached = evaluate(t, t->trial);
            if (reached <= value + 0.05 * length * slope || length < 1e-3) break;
        }
        memcpy(node->weight, t->trial, 8 * t->n);
        if (!(reached < value)) steps = number + 1;
        value = reached;
    }
    return bound_and_fix(t, node, 1);
}

/* The free candidate whose fractional weight does most, or -1 if none is free. */
static whole branching_candidate(const Tree *t, const Node *node) {
    whole best = -1;
    double highest = -1;
    EACH(m, t->free) {
        whole i = t->member[m];
        double score = (node->weight[i] - floor(node->weight[i]) + 1e-9) * t->gains[m];
        if (node->high[i] > node->low[i] && !(score <= highest)) highest = score, best = i;
    }
    return best;
}

static double log_subsets(const Tree *t, const Node *node) {
    double spare = 0, room = t->budget;
    EACH(i, t->n) spare += node->high[i] - node->low[i], room -= node->low[i];
    room = fmin(room, spare / 2);
    return lgamma(spare + 1) - lgamma(room + 1) - lgamma(spare - room + 1);
}

static Node node_at(double *stack, whole n, whole place) {
    double *row = stack + place * (3 * n + 1);
    return (Node){row[0], row + 1, row + 1 + n, row + 1 + 2 * n};
}

static void search(Tree *t, double *stack, whole depth, double *small, whole capacity, double few,
                   whole most_nodes, whole *counts) {
    const whole n = t->n, size = 3 * n + 1;
    whole open = 1, found = 0, visited = 0, subtree = -1, began = 0;
    for (; open > 0 && visited < most_nodes && open < depth && found + 1 < capacity; visited++) {
        if (open <= subtree) subtree = -1;
        if (subtree >= 0 && visited - began > PATIENCE) {
            memcpy(small + size * found++, small + size * capacity, 8 * size);
            open = subtree;
            continue;
        }
        Node node = node_at(stack, n, --open);
        if (!(node.bound < t->threshold) || !propagate(t, &node)) continue;
        if (few > 0 && subtree < 0 && log_subsets(t, &node) < log(few))
            subtree = open, began = visited,
            memcpy(small + size * capacity, stack + open * size, 8 * size);
        enter(t, &node);
        whole fixed =
            relax(t, &node, most_nodes > 1 ? PRECISION : 0.01, most_nodes > 1 ? NEWTON_STEPS : 60);
        stack[open * size] = node.bound;
        if (!(node.bound < t->threshold) || (fixed && !propagate(t, &node))) continue;
        whole i = branching_candidate(t, &node);
        if (!t->free)
            memcpy(small + size * found++, stack + open * size, 8 * size);
        else if (i < 0)
            open++;
        else {
            memcpy(stack + (open + 1) * size, stack + open * size, 8 * size);
            double below = fmax(fmin(floor(node.weight[i]), node.high[i] - 1), node.low[i]);
            node.high[i] = below, node_at(stack, n, open + 1).low[i] = below + 1;
            open += 2;
        }
    }
    counts[0] = open, counts[1] = found, counts[2] = visited;
}

/* Searches from the node in the first row of `stack`, which is (bound, low, high, weight), and
   leaves there the nodes that are still open. `small` gets the single subsets that may beat
   `threshold`, and the stubborn nodes of under `few` subsets. `counts` gets the numbers of both,
   and of the nodes visited. Both arrays have a spare row. */
whole dive(whole n, whole r, whole scenarios, whole is_A, const double *rows, const whole *first,
           const double *Q, const whole *q, const double *constants, const double *probabilities,
           double sharpness, const double *prices, double total, whole budget, const double *costs,
           double money, const uint8_t *clashing, const whole *instrument, whole instruments,
           const whole *quotas, double threshold, whole most_nodes, double *stack, whole depth,
           double *small, whole capacity, double few, whole *counts) {
    whole wide = PADDED(r), most_rows = 0, each = PADDED(n + 1);
    EACH(k, scenarios) most_rows = fmax(most_rows, first[k * (n + 1) + n] - first[k * (n + 1)]);
    whole pitch = PADDED(most_rows) + 3 * LANES;
    double *memory = calloc(
        scenarios * (2 * r * wide + 3 * r * pitch + 3 * each) + (each + 12) * each + pitch + 8, 8);
    if (!memory) return -1;
    double *next = memory + 8 - (uintptr_t)memory % 64 / 8;
#define CARVE(count) (void *)((next += (count)) - (count))
    Scenario *all = malloc(scenarios * sizeof(Scenario));
    if (!all) return free(memory), -1;
    Tree t = {n,      r,           wide,          pitch,  scenarios, is_A,
              budget, instruments, probabilities, prices, costs,     instrument,
              quotas, clashing,    sharpness,     total,  money,     threshold,
              all};
    t.member = CARVE(each), t.order = CARVE(each), t.gains = CARVE(each), t.rates = CARVE(each);
    t.slopes = CARVE(each), t.step = CARVE(each), t.trial = CARVE(each), t.down = CARVE(each);
    t.up = CARVE(each), t.per_price = CARVE(each), t.has_column = CARVE(each);
    t.columns = CARVE(each * each), t.by_row = CARVE(pitch);
    EACH(k, scenarios) {
        Scenario *s = all + k;
        *s = (Scenario){rows, is_A ? Q + k * r * wide : NULL, first + k * (n + 1), q[k],
                        .constant = constants[k]};
        s->start = CARVE(each), s->sizes = CARVE(each), s->gains = CARVE(each);
        s->inverse = CARVE(r * wide), s->Z = CARVE(r * wide), s->G_by_entry = CARVE(r * pitch);
        s->U_by_entry = CARVE(r * pitch), s->Y_by_entry = CARVE(r * pitch);
        EACH(i, n) {
            for (whole e = s->first[i] * wide; e < s->first[i + 1] * wide; e++)
                s->sizes[i] += rows[e] * rows[e];
            s->sizes[i] = sqrt(s->sizes[i]);
        }
    }
    search(&t, stack, depth, small, capacity, few, most_nodes, counts);
    free(all), free(memory);
    return 0;
}

whole lanes(void) { return LANES; }
