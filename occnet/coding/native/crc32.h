/* The CRC-32 of Ethernet and zlib. */
#ifndef OCCNET_CRC32_H
#define OCCNET_CRC32_H

#include <stddef.h>
#include <stdint.h>

void crc32_init(void);
uint32_t crc32_of(const uint8_t *data, size_t size);

#endif
