// Runs a CUDA launch on one CPU thread.
//
// Each CUDA thread is a fiber that runs until it must wait for others. Blocks, warps and lanes take their
// turns in a shuffled order, and a warp runs as far ahead as barriers let it, so that code which relies on
// any other order goes wrong.
// Only POSIX calls are used, so this builds on x86-64 and aarch64 alike:
// ucontext gives each fiber its stack once, and _setjmp/_longjmp switch without a system call.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include "runtime.h"

#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace {

constexpr int WARP = 32, MOST_THREADS = 1024;
constexpr size_t STACK_BYTES = 128 << 10;
constexpr int TRAPS[] = {SIGSEGV, SIGBUS, SIGILL, SIGTRAP, SIGFPE};

enum class State { ready, at_warp_barrier, at_block_barrier, finished };

struct Fiber {
    jmp_buf position;
    char* stack;
    bool alive;
    State state;
    dim3 index;
    int line, partner;  // where it waits, and whose value it wants
    unsigned mask, given, received;
};

Fiber fibers[MOST_THREADS], *current;
jmp_buf scheduler;
sigjmp_buf after_trap;
void (*body)(void**);
void** body_arguments;
std::minstd_rand randomness;

void wait(State state, int line) {
    current->state = state;
    current->line = line;
    if (!_setjmp(current->position)) _longjmp(scheduler, 1);
}

void fiber_main() {
    for (;;) {
        body(body_arguments);
        wait(State::finished, 0);
    }
}

void resume(Fiber& fiber) {
    current = &fiber;
    threadIdx = fiber.index;
    if (_setjmp(scheduler)) return;
    if (current->alive) _longjmp(current->position, 1);

    current->alive = true;
    if (!current->stack) current->stack = new char[STACK_BYTES];
    ucontext_t entry;
    getcontext(&entry);
    entry.uc_stack.ss_sp = current->stack;
    entry.uc_stack.ss_size = STACK_BYTES;
    entry.uc_link = nullptr;
    makecontext(&entry, fiber_main, 0);
    setcontext(&entry);
}

std::vector<unsigned> shuffled(size_t count) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), randomness);
    return order;
}

// Until every lane has finished or waits for the block.
const char* run_warp(Fiber* lanes, int count) {
    for (;;) {
        // An odd step visits all 32 lanes, and is much cheaper than a full shuffle.
        const unsigned first = randomness() >> 8, step = randomness() >> 8 | 1;
        int waiting = 0;
        for (unsigned turn = 0; turn < WARP; ++turn) {
            const int lane = (first + turn * step) % WARP;
            if (lane >= count) continue;
            if (lanes[lane].state == State::ready) resume(lanes[lane]);
            waiting += lanes[lane].state == State::at_warp_barrier;
        }
        if (!waiting) return nullptr;
        if (waiting != WARP) return "not every lane of a warp reached a shuffle or __syncwarp";
        for (int lane = 0; lane < WARP; ++lane) {
            if (lanes[lane].line != lanes[0].line) return "lanes of a warp wait at different places";
            if (lanes[lane].mask != ~0u) return "only whole-warp masks are emulated";
            lanes[lane].received = lanes[lane ^ lanes[lane].partner].given;
            lanes[lane].state = State::ready;
        }
    }
}

const char* run_block(int threads) {
    for (unsigned t = 0; t < unsigned(threads); ++t) {
        fibers[t].state = State::ready;
        fibers[t].index = {t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y};
    }
    for (;;) {
        for (int warp : shuffled((threads + WARP - 1) / WARP))
            if (const char* error = run_warp(fibers + warp * WARP, std::min(WARP, threads - warp * WARP))) return error;
        unsigned vote = 0;
        for (int t = 0; t < threads; ++t) {
            if (fibers[t].state != fibers[0].state || fibers[t].line != fibers[0].line)
                return "not every thread of a block reached the same __syncthreads";
            vote |= fibers[t].given;
        }
        if (fibers[0].state == State::finished) return nullptr;
        for (int t = 0; t < threads; ++t) fibers[t].received = vote, fibers[t].state = State::ready;
    }
}

const char* run_grid(char* shared_begin, char* shared_end) {
    const int threads = blockDim.x * blockDim.y * blockDim.z;
    for (unsigned next : shuffled(size_t(gridDim.x) * gridDim.y * gridDim.z)) {
        blockIdx = {next % gridDim.x, next / gridDim.x % gridDim.y, next / gridDim.x / gridDim.y};
        memset(shared_begin, 0xff, shared_end - shared_begin);  // NaN, and -1
        if (const char* error = run_block(threads)) return error;
    }
    return nullptr;
}

}  // namespace

int emulator_block_barrier(int line, int vote) {
    current->given = vote != 0;
    wait(State::at_block_barrier, line);
    return current->received;
}

unsigned emulator_warp_exchange(int line, unsigned mask, unsigned value, int lanes) {
    current->mask = mask, current->given = value, current->partner = lanes % WARP;
    wait(State::at_warp_barrier, line);
    return current->received;
}

const char* emulator_launch(void (*kernel)(void**), void** arguments, const unsigned* shape, unsigned seed,
                            char* shared_begin, char* shared_end) {
    gridDim = {shape[0], shape[1], shape[2]};
    blockDim = {shape[3], shape[4], shape[5]};
    body = kernel, body_arguments = arguments;
    randomness.seed(seed + 1);

    struct sigaction on_trap = {}, earlier[std::size(TRAPS)];
    on_trap.sa_handler = [](int) { siglongjmp(after_trap, 1); };
    for (size_t i = 0; i < std::size(TRAPS); ++i) sigaction(TRAPS[i], &on_trap, &earlier[i]);
    const char* volatile error = "trapped: an access out of bounds or misaligned, or an integer overflow";
    if (!sigsetjmp(after_trap, 1)) error = run_grid(shared_begin, shared_end);
    for (size_t i = 0; i < std::size(TRAPS); ++i) sigaction(TRAPS[i], &earlier[i], nullptr);

    if (error)
        for (Fiber& fiber : fibers) fiber.alive = false;  // they stopped part-way
    return error;
}
