// What the fan and cone projectors share. The loader puts this file before both. The scalars are those of `Rays`.

__device__ __forceinline__ int clamped(float value, int most) { return (int)fminf(fmaxf(value, 0.f), (float)most); }

// A pixel's trapezoid shadow on the detector, in cells. Cell k spans [k, k + 1).
struct Shadow {
    float left, wide, narrow, height;
    float middle, zoom;  // the cells from the axis to its centre; its magnification along z, over the axis's

    __device__ Shadow(float x, float y, float cosine, float sine, float pixel, float scale, float bend,
                      float centre, bool curved, bool fbp) {
        const float nearness = 1.f / (1.f + bend * (y * cosine - x * sine));
        float lateral = (x * cosine + y * sine) * nearness, spread = nearness;
        const float tangent = bend * lateral;
        if (curved) {
            lateral = atanf(tangent) / bend;
            spread /= 1.f + tangent * tangent;
        }
        const float across = scale * spread * fabsf(cosine + tangent * sine);
        const float down = scale * spread * fabsf(sine - tangent * cosine);
        wide = fmaxf(fmaxf(across, down), fbp ? 1.f : 0.f);
        narrow = fmaxf(fminf(across, down), 1e-6f);
        height = (fbp ? nearness * spread : pixel * sqrtf(across * across + down * down)) / wide;
        middle = scale * lateral;
        zoom = curved ? sqrtf(nearness * spread) : nearness;
        left = centre + 0.5f + scale * lateral - 0.5f * (wide + narrow);
    }

    __device__ float right() const { return left + wide + narrow; }

    __device__ float mass_before(int edge) const {
        const float inside = fminf(fmaxf((float)edge - left, 0.f), wide + narrow);
        const float rising = fminf(inside, narrow), falling = fmaxf(inside - wide, 0.f);
        return height * (inside - rising + (rising * rising - falling * falling) * (0.5f / narrow));
    }
};

// The ray through one edge of a cell: a * x + b * y = t, with x and y from the grid's middle.
struct Edge {
    float a, b, t;

    __device__ Edge(float position, float cosine, float sine, float scale, float bend, float centre, bool curved,
                    float middle_x, float middle_y) {
        t = (position - centre) / scale;
        if (curved) t = tanf(bend * t) / bend;
        a = cosine + t * bend * sine;
        b = sine - t * bend * cosine;
        t -= a * middle_x + b * middle_y;
    }
};

// The pixels whose shadows may touch one cell. They are met along the lines, rows or columns, that its ray crosses
// most squarely. `slack`, in pixels, covers how far a shadow can stray from the pixel's true outline.
struct Walk {
    bool by_rows;
    int lines, length;
    float low_base, high_base, low_slope, high_slope, margin;

    __device__ Walk(int cell, float cosine, float sine, float scale, float bend, float centre, bool curved, int rows,
                    int columns, float middle_x, float middle_y, float slack) {
        const Edge low(cell - 0.5f, cosine, sine, scale, bend, centre, curved, middle_x, middle_y);
        const Edge high(cell + 0.5f, cosine, sine, scale, bend, centre, curved, middle_x, middle_y);
        by_rows = fabsf(low.a + high.a) >= fabsf(low.b + high.b);
        lines = by_rows ? rows : columns, length = by_rows ? columns : rows;
        // On line l, counted from the grid's middle, each edge is at index `base + l * slope` along the line.
        const float middle = 0.5f * (length - 1);
        low_base = middle + (by_rows ? low.t / low.a : -low.t / low.b);
        high_base = middle + (by_rows ? high.t / high.a : -high.t / high.b);
        low_slope = by_rows ? low.b / low.a : low.a / low.b;
        high_slope = by_rows ? high.b / high.a : high.a / high.b;
        margin = 0.5f + 0.5f * fmaxf(fabsf(low_slope), fabsf(high_slope)) + slack;
    }

    __device__ void span(int line, int& begin, int& end) const {
        const float l = line - 0.5f * (lines - 1);
        const float one = low_base + l * low_slope, other = high_base + l * high_slope;
        begin = clamped(ceilf(fminf(one, other) - margin), length);
        end = clamped(fmaxf(one, other) + margin + 1.f, length);
    }
};

enum Ending { WRITE, ADD, DESCEND };

// The pixel becomes the sums, or itself + sums, or max(lowest, itself - sums / curvature). What is not needed is not read.
__device__ __forceinline__ void end_back_projection(int ending, const float* curvature, float lowest, int first,
                                                    float (&sums)[GROUP], float* pixel) {
    float values[GROUP];
    if (ending == DESCEND) {
        load_group(curvature, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) sums[c] /= -values[c];
    }
    if (ending != WRITE) {
        load_group(pixel, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) {
            const float total = values[c] + sums[c];
            sums[c] = ending == DESCEND && total < lowest ? lowest : total;  // fmaxf would hide a NaN
        }
    }
    store_group(pixel, first, sums);
}
