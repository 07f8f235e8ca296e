/* Tables take eight bytes a step anywhere. Carry-less multiplication, where there is any, first folds
 * all whole 16-byte lanes into one that leaves the same remainder. */
#include "crc32.h"

#include <string.h>

#define POLYNOMIAL 0xEDB88320u

static uint32_t tables[8][256];

static uint32_t update(uint32_t crc, const uint8_t *data, size_t size) {
    for (; size >= 8; data += 8, size -= 8) {
        uint64_t word;
        memcpy(&word, data, 8);
        word ^= crc;
        crc = 0;
        for (int i = 0; i < 8; i++) crc ^= tables[7 - i][(word >> 8 * i) & 0xFF];
    }
    while (size--) crc = tables[0][(crc ^ *data++) & 0xFF] ^ crc >> 8;
    return crc;
}

static uint32_t times_x(uint32_t remainder) { return remainder >> 1 ^ (remainder & 1 ? POLYNOMIAL : 0); }

#if defined(__x86_64__) && !defined(OCCNET_PORTABLE)
#include <immintrin.h>
#define FOLDS 1
#define CLMUL __attribute__((target("pclmul")))

static int can_fold;
static __m128i one_lane, four_lanes;

/* x^power modulo the polynomial, placed for a multiplication of bit-reflected operands. */
static long long power_of_x(int power) {
    uint32_t remainder = 0x80000000u;
    while (power--) remainder = times_x(remainder);
    return (long long)remainder << 1;
}

static __m128i distance(int bits) { return _mm_set_epi64x(power_of_x(bits - 32), power_of_x(bits + 32)); }

static inline __m128i load(const uint8_t *data) { return _mm_loadu_si128((const __m128i *)data); }

CLMUL static inline __m128i fold(__m128i lane, __m128i by, __m128i onto) {
    return _mm_clmulepi64_si128(lane, by, 0x00) ^ _mm_clmulepi64_si128(lane, by, 0x11) ^ onto;
}

CLMUL static uint32_t update_folding(uint32_t crc, const uint8_t *data, size_t size) {
    __m128i lanes[4];
    for (int i = 0; i < 4; i++) lanes[i] = load(data + 16 * i);
    lanes[0] ^= _mm_cvtsi32_si128((int)crc);
    for (data += 64, size -= 64; size >= 64; data += 64, size -= 64)
        for (int i = 0; i < 4; i++) lanes[i] = fold(lanes[i], four_lanes, load(data + 16 * i));
    __m128i sum = lanes[0];
    for (int i = 1; i < 4; i++) sum = fold(sum, one_lane, lanes[i]);
    for (; size >= 16; data += 16, size -= 16) sum = fold(sum, one_lane, load(data));
    return update(update(0, (const uint8_t *)&sum, 16), data, size);
}
#endif

void crc32_init(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (int table = 0; table < 8; table++) {
            for (int bit = 0; bit < 8; bit++) remainder = times_x(remainder);
            tables[table][byte] = remainder;
        }
    }
#ifdef FOLDS
    can_fold = __builtin_cpu_supports("pclmul");
    one_lane = distance(128);
    four_lanes = distance(512);
#endif
}

uint32_t crc32_of(const uint8_t *data, size_t size) {
#ifdef FOLDS
    if (can_fold && size >= 64) return ~update_folding(~0u, data, size);
#endif
    return ~update(~0u, data, size);
}
