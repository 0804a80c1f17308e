// Package tuning is all that imp does for speed or memory alone.
//
// The rule: a piece may stay if a later Go, glibc or kernel can only make it
// useless, never harmful. So each is a documented hint, and its failure is ignored.
package tuning

/*
#include <malloc.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

// boot.c calls this in each half, before the runtime starts.
void tune_process(void)
{
	mallopt(M_ARENA_MAX, 1);
	mallopt(M_TOP_PAD, 2 << 20);
}
*/
import "C"

import "golang.org/x/sys/unix"

// HugePage is the size to which a large mapping is best rounded up.
const HugePage = 2 << 20

// WillHold says how much of a new mapping may be used.
func WillHold(mapping []byte, size int) {
	unix.Madvise(mapping[:(size+HugePage/2)/HugePage*HugePage], unix.MADV_HUGEPAGE)
}

// WillFill says that all of buf is about to be written.
func WillFill(buf []byte) { unix.Madvise(buf, unix.MADV_POPULATE_WRITE) }
