// Eq. 15. A thread owns one value; all arrays have the image's shape.
// With one pull, the second is not read. The result is written over `gradient`.

extern "C" __global__ void __launch_bounds__(256)
surrogate(const float* __restrict__ image, const float* __restrict__ curvature, const float* __restrict__ weight,
          const float* __restrict__ target, float scale, const float* __restrict__ other_weight,
          const float* __restrict__ other_target, float other_scale, int pulls, long long size,
          float* __restrict__ gradient) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const float value = image[at], first = scale * weight[at];
    float slope = gradient[at] + first * (value - target[at]), bend = curvature[at] + first;
    if (pulls > 1) {
        const float second = other_scale * other_weight[at];
        slope += second * (value - other_target[at]);
        bend += second;
    }
    gradient[at] = value - slope / bend;
}
