/* For the short, rare exchanges between threads that may wait. */
#ifndef SS_LOCK_H
#define SS_LOCK_H

#include <stdatomic.h>

#include "platform.h"

static inline void ss_lock(atomic_int *lock) {
    while (atomic_exchange(lock, 1)) ss_sleep(1);
}

static inline void ss_unlock(atomic_int *lock) { *lock = 0; }

#endif
