/* The default oracle's built-in networks on the CPU: their outputs, and Adam down the log loss.
 *
 * PyTorch says the same in networks.py, gradients.py, adam.py and readout.py, and
 * tests/oracles/test_kernel.py holds the two equal. This one saves the cost of calls on small
 * tensors, and skips zeros, which most of an encoded context is.
 *
 * The weights are one vector: the linear part if there is one, each layer's matrix and bias, and
 * the head. A head is `common` [M, inputs], `own` [D, M, inputs] and `bias` [D, M].
 * Each exported function returns 0, or 1 if it got no memory.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define EXPORTED __attribute__((target_clones("fma", "default")))
#else
#define EXPORTED
#endif
/* Inlined, so that each is compiled for the instructions of the clone that calls it. */
#define HELPER static inline __attribute__((always_inline))

enum { TILE = 32, SCAN = 256, LANE = 8, LANES = 8 };
enum { MANY_ROWS = 512 }; /* enough to repay folding the heads */

typedef int64_t Index;
typedef float Lane __attribute__((vector_size(4 * LANE), aligned(4), may_alias));

typedef struct {
    Index arms, outcomes, directions, has_linear, layers;
    Index widths[]; /* the context's, and then each layer's */
} Shape;

typedef struct {
    const Shape *shape;
    const float *basis; /* [K, D], or NULL if each arm has a direction of its own */
    const float *weights;
    Index features, last;     /* the widths that the linear part and the head take */
    Index layers_at, head_at; /* places in `weights` */
    Index size, last_at;      /* of `weights`; and the last layer's place in `values` */
    float *values, *slopes;   /* for each width in turn, [TILE, width] */
    float *spare;             /* [D] */
    uint32_t *used;           /* the features that are not 0 throughout the tile */
    Index used_count;
} Model;

typedef struct {
    double rate, momentum, second_momentum, tiny;
    Index steps; /* taken so far */
    float *weights, *gradient, *first, *second;
    const float *decay;
} Adam;

HELPER Index least(Index a, Index b) { return a < b ? a : b; }

HELPER float sigmoid(float logit) { return 1 / (1 + expf(-logit)); }

HELPER float dot(const float *a, const float *b, Index count) {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

HELPER void add_scaled(float *restrict to, float scale, const float *restrict from, Index count) {
    for (Index i = 0; i < count; i++) to[i] += scale * from[i];
}

HELPER uint32_t bits_of(float number) { /* a test on these is quicker than one on a float */
    uint32_t bits;
    memcpy(&bits, &number, sizeof bits);
    return bits;
}

/* to [width] += x @ matrix, over `count` of x's entries: those `among`, or else the first ones.
 * They stand `gap` apart. */
HELPER void add_product(float *to, const float *x, Index gap, const uint32_t *among, Index count,
                        const float *matrix, Index width) {
    for (Index first = 0; first < count; first += SCAN) {
        Index places[SCAN], found = 0, column = 0;
        for (Index i = first; i < least(count, first + SCAN); i++) {
            places[found] = among ? among[i] : i;
            found += bits_of(x[places[found] * gap]) != 0;
        }
        for (; found && column + LANE * LANES <= width; column += LANE * LANES) {
            Lane sums[LANES]; /* they stay in registers */
            for (int lane = 0; lane < LANES; lane++) sums[lane] = ((Lane *)(to + column))[lane];
            for (Index k = 0; k < found; k++) {
                const Lane *row = (const Lane *)(matrix + places[k] * width + column);
                for (int lane = 0; lane < LANES; lane++)
                    sums[lane] += x[places[k] * gap] * row[lane];
            }
            for (int lane = 0; lane < LANES; lane++) ((Lane *)(to + column))[lane] = sums[lane];
        }
        for (Index k = 0; column < width && k < found; k++)
            add_scaled(to + column, x[places[k] * gap], matrix + places[k] * width + column,
                       width - column);
    }
}

/* Heads */

HELPER Index own_at(const Shape *s, Index inputs, Index direction, Index outcome) {
    return ((1 + direction) * s->outcomes + outcome) * inputs;
}

HELPER Index bias_at(const Shape *s, Index inputs, Index direction, Index outcome) {
    return own_at(s, inputs, s->directions, 0) + direction * s->outcomes + outcome;
}

HELPER Index head_size(const Shape *s, Index inputs) {
    return bias_at(s, inputs, s->directions, 0);
}

HELPER float along(const Shape *s, const float *head, const float *x, Index inputs, Index direction,
                   Index outcome) {
    return dot(head + own_at(s, inputs, direction, outcome), x, inputs) +
           head[bias_at(s, inputs, direction, outcome)];
}

HELPER float played_output(const Model *m, Index at, const float *x, Index inputs, Index arm,
                           Index outcome) {
    const Shape *s = m->shape;
    const float *head = m->weights + at;
    float sum = dot(head + outcome * inputs, x, inputs);
    if (!m->basis) return sum + along(s, head, x, inputs, arm, outcome);
    for (Index d = 0; d < s->directions; d++)
        sum += m->basis[arm * s->directions + d] * along(s, head, x, inputs, d, outcome);
    return sum;
}

/* to [K, M] += `scale` times every arm's output for one outcome. */
HELPER void add_outputs(const Model *m, Index at, const float *x, Index inputs, Index outcome,
                        float scale, float *to) {
    const Shape *s = m->shape;
    const float *head = m->weights + at, common = dot(head + outcome * inputs, x, inputs);
    for (Index d = 0; d < s->directions; d++) m->spare[d] = along(s, head, x, inputs, d, outcome);
    for (Index arm = 0; arm < s->arms; arm++) {
        float own = m->basis ? dot(m->basis + arm * s->directions, m->spare, s->directions)
                             : m->spare[arm];
        to[arm * s->outcomes + outcome] += scale * (common + own);
    }
}

/* A head without a basis as one matrix [inputs, padded], times `trust`. The columns are the
 * cells [K, M], and the biases are added to `bias`. */
HELPER void fold(const Model *m, Index at, Index inputs, const float *trust, Index padded,
                 float *matrix, float *bias) {
    const Shape *s = m->shape;
    const float *head = m->weights + at;
    for (Index cell = 0; cell < s->arms * s->outcomes; cell++) {
        Index arm = cell / s->outcomes, o = cell % s->outcomes;
        const float *common = head + o * inputs, *own = head + own_at(s, inputs, arm, o);
        for (Index i = 0; i < inputs; i++)
            matrix[i * padded + cell] = trust[2 * o] * (common[i] + own[i]);
        bias[cell] += trust[2 * o] * head[bias_at(s, inputs, arm, o)];
    }
}

/* to [LANES, padded] += x [LANES, inputs] @ matrix */
HELPER void add_rows_product(float *to, const float *x, Index inputs, const float *matrix,
                             Index padded) {
    for (Index column = 0; column < padded; column += LANE) {
        Lane sums[LANES];
        for (int t = 0; t < LANES; t++) sums[t] = *(Lane *)(to + t * padded + column);
        for (Index i = 0; i < inputs; i++) {
            const Lane row = *(const Lane *)(matrix + i * padded + column);
            for (int t = 0; t < LANES; t++) sums[t] += x[t * inputs + i] * row;
        }
        for (int t = 0; t < LANES; t++) *(Lane *)(to + t * padded + column) = sums[t];
    }
}

/* Adds to the head's `gradient`, and to the slopes at its inputs if there is a `below`. */
HELPER void through_head(const Model *m, Index at, const float *x, Index inputs, Index arm,
                         Index outcome, float slope, float *gradient, float *below) {
    const Shape *s = m->shape;
    add_scaled(gradient + at + outcome * inputs, slope, x, inputs);
    if (below) add_scaled(below, slope, m->weights + at + outcome * inputs, inputs);
    for (Index d = m->basis ? 0 : arm; d < (m->basis ? s->directions : arm + 1); d++) {
        float share = m->basis ? slope * m->basis[arm * s->directions + d] : slope;
        Index own = at + own_at(s, inputs, d, outcome);
        add_scaled(gradient + own, share, x, inputs);
        gradient[at + bias_at(s, inputs, d, outcome)] += share;
        if (below) add_scaled(below, share, m->weights + own, inputs);
    }
}

/* One outcome's cells of `sums` [K, M], through the `link` that `predict` describes. */
HELPER void to_outcomes(const Shape *s, const float *link, Index o, const float *sums, float *to) {
    const Index cells = s->arms * s->outcomes;
    const float *gain = link + cells, *low = gain + cells, *span = low + s->outcomes;
    for (Index cell = o; cell < cells; cell += s->outcomes)
        to[cell] = low[o] + span[o] * sigmoid(link[cell] + gain[cell] * sums[cell]);
}

/* Layers, on a tile of rows */

/* Its `values` are to be freed. */
HELPER Model opened(const Shape *s, const float *basis, const float *weights) {
    Model m = {s, basis, weights, .features = s->widths[0], .last = s->widths[s->layers]};
    m.head_at = m.layers_at = s->has_linear ? head_size(s, m.features) : 0;
    for (Index layer = 0; layer < s->layers; layer++) {
        m.head_at += (s->widths[layer] + 1) * s->widths[layer + 1];
        m.last_at += TILE * s->widths[layer];
    }
    m.size = m.head_at + head_size(s, m.last);
    Index numbers = m.last_at + TILE * m.last;
    if ((m.values = malloc(sizeof(float) * (2 * numbers + s->directions + m.features)))) {
        m.slopes = m.values + numbers;
        m.spare = m.slopes + numbers;
        m.used = (uint32_t *)(m.spare + s->directions);
    }
    return m;
}

/* On `count` contexts from `first` on: among `rows`, or else in order. */
HELPER void forward(Model *m, const float *contexts, Index gap, const Index *rows, Index first,
                    Index count) {
    const float *matrix = m->weights + m->layers_at;
    float *x = m->values;
    const Index features = m->features;
    uint32_t *used = memset(m->used, 0, sizeof(uint32_t) * features);
    for (Index t = 0; t < count; t++) {
        const float *row = contexts + gap * (rows ? rows[first + t] : first + t);
#pragma omp simd
        for (Index i = 0; i < features; i++) used[i] |= bits_of(x[t * features + i] = row[i]);
    }
    m->used_count = 0;
    for (Index i = 0; i < features; i++) { /* from flags to places */
        uint32_t is_used = used[i] != 0;
        used[m->used_count] = i;
        m->used_count += is_used;
    }
    for (Index layer = 0; layer < m->shape->layers; layer++) {
        Index inputs = m->shape->widths[layer], width = m->shape->widths[layer + 1];
        for (Index t = 0; t < count; t++) {
            float *y = x + TILE * inputs + t * width;
            memcpy(y, matrix + inputs * width, sizeof(float) * width);
            if (layer) add_product(y, x + t * inputs, 1, NULL, inputs, matrix, width);
            else add_product(y, x + t * inputs, 1, used, m->used_count, matrix, width);
            for (Index j = 0; j < width; j++) y[j] = y[j] < 0 ? 0 : y[j]; /* NaN stays */
        }
        x += TILE * inputs;
        matrix += (inputs + 1) * width;
    }
}

/* From the slopes at the last layer's outputs. */
HELPER void backward(const Model *m, Index count, float *gradient) {
    Index at = m->head_at, above = m->last_at;
    for (Index layer = m->shape->layers - 1; layer >= 0; layer--) {
        Index inputs = m->shape->widths[layer], width = m->shape->widths[layer + 1];
        Index below = above - TILE * inputs;
        float *restrict slopes = m->slopes + above;
        const float *restrict outputs = m->values + above;
        at -= (inputs + 1) * width;
        for (Index j = 0; j < count * width; j++) slopes[j] *= outputs[j] > 0;
        for (Index t = 0; t < count; t++)
            add_scaled(gradient + at + inputs * width, 1, slopes + t * width, width);
        for (Index k = 0; k < (layer ? inputs : m->used_count); k++) {
            Index i = layer ? k : m->used[k];
            const float *column = m->values + below + i;
            add_product(gradient + at + i * width, column, inputs, NULL, count, slopes, width);
            for (Index t = 0; layer && t < count; t++)
                m->slopes[below + t * inputs + i] =
                    dot(m->weights + at + i * width, slopes + t * width, width);
        }
        above = below;
    }
}

/* As `Descent.follow_gradient`. It leaves the gradient at 0. */
HELPER void follow_gradient(Adam *a, Index size) {
    a->steps++;
    const float rate = a->rate * sqrt(1 - pow(a->second_momentum, a->steps)) /
                       (1 - pow(a->momentum, a->steps));
    const float fresh = 1 - a->momentum, fresh_second = 1 - a->second_momentum;
    const float root = sqrt(a->tiny);
    float *weights = a->weights, *gradient = a->gradient, *first = a->first, *second = a->second;
    const float *decay = a->decay;
#pragma omp simd
    for (Index i = 0; i < size; i++) {
        float slope = gradient[i] + decay[i] * weights[i];
        float size_of_slope = fabsf(slope) < root ? root : slope;
        first[i] += fresh * (slope - first[i]);
        second[i] += fresh_second * (size_of_slope * size_of_slope - second[i]);
        weights[i] -= rate * first[i] / sqrtf(second[i]);
        gradient[i] = 0;
    }
}

/* What Python calls. The contexts' rows stand `gap` numbers apart. */

/* A step on each of `steps` even parts of the `count` rounds. `logit` to `target`: [count, M]. */
EXPORTED int descend(const Shape *s, const float *basis, Adam *adam,
                     const float *contexts, Index gap,
                     const Index *rows, const Index *arm, const float *logit, const float *gain,
                     const float *weight, const float *target, Index count, Index steps) {
    Model m = opened(s, basis, adam->weights);
    if (!m.values) return 1;
    memset(adam->gradient, 0, sizeof(float) * m.size);
    for (Index step = 0, first = 0; step < steps; step++) {
        Index end = first + count / steps + (step < count % steps);
        for (Index tile; (tile = least(TILE, end - first)); first += tile) {
            forward(&m, contexts, gap, rows, first, tile);
            memset(m.slopes + m.last_at, 0, sizeof(float) * tile * m.last);
            for (Index t = 0; t < tile; t++) {
                const float *x = m.values + t * m.features;
                const float *top = m.values + m.last_at + t * m.last;
                for (Index k = arm[first + t], o = 0; o < s->outcomes; o++) {
                    Index cell = (first + t) * s->outcomes + o;
                    if (weight[cell] == 0) continue;
                    float sum = logit[cell];
                    if (s->has_linear) { /* it fits alone, and the network fits what it leaves */
                        sum += gain[cell] * played_output(&m, 0, x, m.features, k, o);
                        float slope = (sigmoid(sum) - target[cell]) * weight[cell];
                        through_head(&m, 0, x, m.features, k, o, slope, adam->gradient, NULL);
                    }
                    sum += gain[cell] * played_output(&m, m.head_at, top, m.last, k, o);
                    through_head(&m, m.head_at, top, m.last, k, o,
                                 (sigmoid(sum) - target[cell]) * weight[cell], adam->gradient,
                                 m.slopes + m.last_at + t * m.last);
                }
            }
            backward(&m, tile, adam->gradient);
        }
        follow_gradient(adam, m.size);
    }
    free(m.values);
    return 0;
}

/* The linear part's and the network's outputs for each row's arm, into `parts` [count, M, 2]. */
EXPORTED int played_parts(const Shape *s, const float *basis, const float *weights,
                          const float *contexts, Index gap, const Index *arm, Index count,
                          float *parts) {
    Model m = opened(s, basis, weights);
    if (!m.values) return 1;
    for (Index first = 0, tile; (tile = least(TILE, count - first)); first += tile) {
        forward(&m, contexts, gap, NULL, first, tile);
        for (Index t = 0; t < tile; t++) {
            const float *x = m.values + t * m.features, *top = m.values + m.last_at + t * m.last;
            for (Index o = 0; o < s->outcomes; o++) {
                *parts++ = played_output(&m, 0, x, m.features, arm[first + t], o);
                *parts++ = played_output(&m, m.head_at, top, m.last, arm[first + t], o);
            }
        }
    }
    free(m.values);
    return 0;
}

/* Into `outcomes` [count, K, M]. `link` is the offsets and gains [K, M], the lows and spans [M],
 * and the trust in the two parts [M, 2]. */
EXPORTED int predict(const Shape *s, const float *basis, const float *weights, const float *link,
                     const float *contexts, Index gap, Index count, float *outcomes) {
    Model m = opened(s, basis, weights);
    if (!m.values) return 1;
    const Index cells = s->arms * s->outcomes;
    const float *trust = link + 2 * (cells + s->outcomes);
    Index first = 0;
    if (count >= MANY_ROWS && !basis) { /* whole tiles go through folded heads */
        const Index padded = (cells + LANE - 1) / LANE * LANE;
        float *bias = calloc((1 + LANES + m.features + m.last) * padded, sizeof(float));
        if (!bias) return free(m.values), 1;
        float *sums = bias + padded, *straight = sums + LANES * padded;
        float *curved = straight + m.features * padded;
        fold(&m, 0, m.features, trust, padded, straight, bias);
        fold(&m, m.head_at, m.last, trust + 1, padded, curved, bias);
        for (; first < count / TILE * TILE; first += LANES) {
            const Index t = first % TILE;
            if (!t) forward(&m, contexts, gap, NULL, first, TILE);
            for (int row = 0; row < LANES; row++)
                memcpy(sums + row * padded, bias, sizeof(float) * padded);
            add_rows_product(sums, m.values + t * m.features, m.features, straight, padded);
            add_rows_product(sums, m.values + m.last_at + t * m.last, m.last, curved, padded);
            for (int row = 0; row < LANES; row++, outcomes += cells)
                for (Index o = 0; o < s->outcomes; o++)
                    to_outcomes(s, link, o, sums + row * padded, outcomes);
        }
        free(bias);
    }
    memset(outcomes, 0, sizeof(float) * (count - first) * cells);
    for (Index tile; (tile = least(TILE, count - first)); first += tile) {
        forward(&m, contexts, gap, NULL, first, tile);
        for (Index t = 0; t < tile; t++, outcomes += cells) {
            const float *x = m.values + t * m.features, *top = m.values + m.last_at + t * m.last;
            for (Index o = 0; o < s->outcomes; o++) {
                add_outputs(&m, 0, x, m.features, o, trust[2 * o], outcomes);
                add_outputs(&m, m.head_at, top, m.last, o, trust[2 * o + 1], outcomes);
                to_outcomes(s, link, o, outcomes, outcomes);
            }
        }
    }
    free(m.values);
    return 0;
}

/* The error model: basis.py, corrections.py, and the sums of error_model.py.
 *
 * A `basis` is the fields of `Basis`, and `terms` those of `Terms`, each joined in one vector that
 * ends with SLACK spare numbers. */

enum { SLACK = 4 * LANE };

typedef struct {
    Index features, anchors, functions, arms, outcomes;
} Sizes;

HELPER void lanes_of_product(float *to, const float *x, Index count, const float *matrix,
                             Index width, const int lanes) {
    Lane even[4] = {0}, odd[4] = {0}; /* two sums, so that neither waits for its last addition */
    Index i = 0;
    for (; i + 1 < count; i += 2)
        for (int lane = 0; lane < lanes; lane++) {
            even[lane] += x[i] * ((const Lane *)(matrix + i * width))[lane];
            odd[lane] += x[i + 1] * ((const Lane *)(matrix + (i + 1) * width))[lane];
        }
    for (int lane = 0; lane < lanes; lane++) {
        if (i < count) even[lane] += x[i] * ((const Lane *)(matrix + i * width))[lane];
        ((Lane *)to)[lane] = even[lane] + odd[lane];
    }
}

/* to [width] = x [count] @ matrix. It reads and writes up to SLACK numbers beyond a row's end. */
HELPER void product(float *to, const float *x, Index count, const float *matrix, Index width) {
    for (Index at = 0; at < width; at += SLACK)
        if (width - at > 2 * LANE)
            lanes_of_product(to + at, x, count, matrix + at, width, 4);
        else
            lanes_of_product(to + at, x, count, matrix + at, width, 2);
}

/* exp(x) for x in [-30, 0], in a form that the compiler can vectorise, as it cannot expf. */
HELPER float exp_of_negative(float x) {
    int32_t power = (int32_t)(x * 1.44269504f - 0.5f);
    float rest = x - power * 0.693147181f, series = 1, scale;
    for (int k = 7; k > 0; k--) series = 1 + rest * (1.0f / k) * series;
    power = (power + 127) << 23;
    memcpy(&scale, &power, sizeof scale);
    return series * scale;
}

/* `values` has room for D + SLACK numbers, and `spare` for F + A + SLACK. */
HELPER void evaluate_basis(const Sizes *s, const float *basis, const float *context, float *values,
                           float *spare) {
    Index F = s->features, A = s->anchors, D = s->functions;
    const float *scale = basis + F, *anchors = scale + F, *squares = anchors + F * A;
    const float *directions = squares + A, *shift = directions + A * D;
    float *point = spare, *kernel = spare + F;
    for (Index f = 0; f < F; f++) point[f] = (context[f] - basis[f]) * scale[f];
    float length = dot(point, point, F);
    product(kernel, point, F, anchors, A);
    for (Index a = 0; a < A; a++) {
        float exponent = kernel[a] - squares[a] - length;
        kernel[a] = exp_of_negative(exponent > -30 ? (exponent < 0 ? exponent : 0) : -30);
    }
    product(values, kernel, A, directions, D);
    add_scaled(values, 1, shift, D);
    float missed = values[D - 1] - dot(values, values, D - 1);
    values[D - 1] = sqrtf(missed > 1e-12f ? missed : 1e-12f);
}

/* Corrects `predicted` [n, K, M] in place, and writes the standard `errors` unless that is NULL. */
EXPORTED int correct(const Sizes *s, const float *basis, const float *terms, const float *contexts,
                     Index stride, Index count, float *predicted, float *errors) {
    Index D = s->functions, cells = s->arms * s->outcomes, pairs = D * (D + 1) / 2;
    const float *weights = terms, *inverse = weights + D * cells, *noise = inverse + pairs * cells;
    const float *floor = noise + cells, *low = floor + cells, *high = low + cells;
    float *values = malloc((D + pairs + cells + s->features + s->anchors + 3 * SLACK) * 4);
    if (!values) return 1;
    float *products = values + D + SLACK, *sums = products + pairs, *spare = sums + cells + SLACK;
    for (Index row = 0; row < count; row++, predicted += cells) {
        evaluate_basis(s, basis, contexts + row * stride, values, spare);
        product(sums, values, D, weights, cells);
        for (Index c = 0; c < cells; c++) {
            float value = predicted[c] + sums[c]; /* a NaN stays, for the game to report */
            predicted[c] = value < low[c] ? low[c] : value > high[c] ? high[c] : value;
        }
        if (!errors) continue;
        for (Index i = 0, at = 0; i < D; at += D - i, i++)
            for (Index j = i; j < D; j++) products[at + j - i] = values[i] * values[j];
        product(sums, products, pairs, inverse, cells);
        for (Index c = 0; c < cells; c++)
            errors[row * cells + c] = sqrtf(fabsf(sums[c]) * noise[c] + floor[c]);
    }
    free(values);
    return 0;
}

/* For rounds whose `misses` [n, M] are all known: adds to `sums` [K, D + M, D] each round's values
 * and misses times its values, and writes the two corrections `parts` [n, M, 2]. */
EXPORTED int sum_rounds(const Sizes *s, const float *basis, const float *coefficients,
                        const float *contexts, Index stride, const Index *arm, const float *misses,
                        Index count, float *sums, float *parts) {
    Index D = s->functions, M = s->outcomes;
    float *values = malloc((D + M + s->features + s->anchors + 2 * SLACK) * 4);
    if (!values) return 1;
    for (Index row = 0; row < count; row++) {
        evaluate_basis(s, basis, contexts + row * stride, values, values + D + M + SLACK);
        memcpy(values + D, misses + row * M, M * 4);
        for (Index i = 0; i < D + M; i++)
            add_scaled(sums + (arm[row] * (D + M) + i) * D, values[i], values, D);
        for (Index i = 0; i < 2 * M; i++)
            *parts++ = dot(coefficients + (arm[row] * 2 * M + i) * D, values, D);
    }
    free(values);
    return 0;
}
