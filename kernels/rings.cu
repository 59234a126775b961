// The ring filter of prep/rings.py. A thread owns one value, and a warp 32 cells of a view.
// Arrays are (planes, views, cells). Ranks are found by counting, which needs no shared memory however many views there are.

struct Reading {
    offset_t at, column;  // its own offset, and that of its cell in the first view
    int view, cell;

    __device__ Reading(int views, int cells) : at(flat_thread()), view((int)(at / cells % views)), cell((int)(at % cells)) {
        column = at - (offset_t)view * cells;
    }
};

// Sorts each cell's values along the views. Equal ones keep their order.
extern "C" __global__ void __launch_bounds__(256)
rank_views(const float* __restrict__ values, int views, int cells, long long size, int* __restrict__ ranks,
           float* __restrict__ ranked) {
    const Reading own(views, cells);
    if (own.at >= size) return;
    const float value = values[own.at];
    int rank = 0;
    for (int view = 0; view < views; ++view) {
        const float other = values[own.column + (offset_t)view * cells];
        rank += other < value || (other == value && view < own.view);
    }
    ranks[own.at] = rank;
    ranked[own.column + (offset_t)rank * cells] = value;
}

// Each value less the median of the `width` round it. The row is mirrored at its ends.
extern "C" __global__ void __launch_bounds__(256)
excess_in_row(const float* __restrict__ values, int cells, int width, long long size, float* __restrict__ excess) {
    const Reading own(1, cells);
    if (own.at >= size) return;
    const int period = max(2 * cells - 2, 1);
    const auto beside = [&](int lag) {
        const int cell = ((own.cell + lag) % period + period) % period;
        return values[own.at - own.cell + min(cell, period - cell)];
    };
    float median = __int_as_float(0x7f800000);  // from infinity down to the least value that more than half do not exceed
    for (int lag = -width / 2; lag <= width / 2; ++lag) {
        const float candidate = beside(lag);
        int below = 0;
        for (int other = -width / 2; other <= width / 2; ++other) below += beside(other) <= candidate;
        if (below > width / 2) median = fminf(median, candidate);
    }
    excess[own.at] = values[own.at] - median;
}

// Each value less its cell's `steady` excess, (planes, cells), and less the mean `drift` over the `window` round its rank.
extern "C" __global__ void __launch_bounds__(256)
remove_stripes(const float* __restrict__ values, const int* __restrict__ ranks, const float* __restrict__ steady,
               const float* __restrict__ drift, int views, int cells, int window, long long size, float* __restrict__ out) {
    const Reading own(views, cells);
    if (own.at >= size) return;
    float sum = 0.f;
    for (int step = 0, first = ranks[own.at] - window / 2; step < window; ++step) {
        const int rank = first + step, reflected = rank < 0 ? -1 - rank : rank < views ? rank : 2 * views - 1 - rank;
        sum += drift[own.column + (offset_t)reflected * cells];
    }
    out[own.at] = values[own.at] - steady[own.at / cells / views * cells + own.cell] - sum / window;
}
