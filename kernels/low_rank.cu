// The matrix that shrinks an image's singular values, from the Gram matrix of its channels.
// cuSOLVER would make the host wait, and the matrix is tiny, so one warp diagonalises it by Jacobi rotations.
//
// There is one block of one warp. Lane i owns rows i, i + 32, ... All arrays are (CHANNELS, CHANNELS). `gram` and `vectors` are overwritten.

constexpr int MOST_SWEEPS = 30;

__device__ __forceinline__ void rotate(double& first, double& second, double cosine, double sine) {
    const double turned = cosine * first - sine * second;
    second = sine * first + cosine * second;
    first = turned;
}

extern "C" __global__ void __launch_bounds__(WARP)
shrinking_matrix(double* gram, double* vectors, float threshold, float* __restrict__ out) {
    constexpr int N = CHANNELS;
    for (int at = threadIdx.x; at < N * N; at += WARP) vectors[at] = at / N == at % N;
    __syncwarp();

    bool turned = true;
    for (int sweep = 0; turned && sweep < MOST_SWEEPS; ++sweep) {
        turned = false;
        for (int p = 0; p < N; ++p)
            for (int q = p + 1; q < N; ++q) {
                const double pp = gram[p * N + p], qq = gram[q * N + q], pq = gram[p * N + q];
                if (!(fabs(pq) > 1e-12 * (pp + qq))) continue;
                turned = true;
                const double ratio = (qq - pp) / (2 * pq);
                const double tangent = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                const double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
                __syncwarp();
                for (int i = threadIdx.x; i < N; i += WARP) {
                    rotate(gram[i * N + p], gram[i * N + q], cosine, sine);
                    rotate(vectors[i * N + p], vectors[i * N + q], cosine, sine);
                }
                __syncwarp();
                for (int i = threadIdx.x; i < N; i += WARP) rotate(gram[p * N + i], gram[q * N + i], cosine, sine);
                __syncwarp();
            }
    }

    for (int at = threadIdx.x; at < N * N; at += WARP) {
        double sum = 0;
        for (int k = 0; k < N; ++k) {
            const double singular = sqrt(fmax(gram[k * N + k], 1e-300));
            sum += vectors[at / N * N + k] * vectors[at % N * N + k] * fmax(1 - threshold / singular, 0.0);
        }
        out[at] = (float)sum;
    }
}
