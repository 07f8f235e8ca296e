/* Row operations on a band basis over GF(2). occnet/coding/basis.py explains the structure. */
#ifndef OCCNET_BAND_H
#define OCCNET_BAND_H

#include <stddef.h>
#include <stdint.h>

#define BAND_FREE INT32_MAX /* the age of a pivot that has no row */
#define BAND_REDUNDANT (-1)
#define BAND_INVALID (-2)

typedef struct {
    uint8_t *data;
    ptrdiff_t count, size, pitch;
} Rows;

typedef struct {
    uint64_t *vectors; /* row p holds `words` words of columns, from word p / 64 on */
    uint8_t *symbols;
    int32_t *ages; /* the rank at which each row came */
    int32_t *ends; /* each row's last nonzero column */
    ptrdiff_t columns, width, words, symbol_size;
} Band;

/* Working memory for one call, zeroed, with room for the counts below. */
typedef struct {
    uint64_t *vector;
    const uint8_t **terms;
} Scratch;

static inline ptrdiff_t band_words(ptrdiff_t width) { return (width + 63) / 64 + 1; }
static inline ptrdiff_t scratch_words(const Band *b) { return b->columns / 64 + 2 * b->words + 2; }
static inline ptrdiff_t scratch_terms(const Band *b) { return b->columns + 2; }

/* Picks the widest instructions that this processor has, and returns their name. */
const char *band_init(void);

/* Each start must be a column, and each lead a column or -1. */
int32_t band_insert(const Band *band, int32_t rank, const int32_t *starts, Rows vectors, Rows symbols,
                    int32_t *pivots, Scratch scratch);
/* Returns 0, or -1 if a lead is free or outside its window. */
int band_combine(const Band *band, const int32_t *starts, const int32_t *leads, const int32_t *horizons,
                 Rows masks, Rows vectors, Rows symbols, Scratch scratch);
void band_solve(const Band *band, Scratch scratch);
/* These two work on the symbols alone, and take a basis that is not full. */
void band_substitute(const Band *band, Scratch scratch);
void band_propagate(const Band *band, Scratch scratch);
/* `targets` has a row of indices into `sums` for each of `rows`. */
void scatter_rows(Rows rows, Rows targets, Rows sums);

#endif
