// Package tuning is all that imp does for speed or memory alone. Only the linker flag
// pack-relative-relocs, which saves 6 page faults a launch, must stand in build.mk.
//
// The rule: a piece may stay only if a later Go, glibc or kernel can make it
// useless, but never harmful. So each piece is a documented hint, and its failure is
// ignored. Each gain was measured with and without that piece; `make bench` takes
// a second build as BENCHFLAGS=-also=PATH.
package tuning

/*
#include <malloc.h>
#include <sys/prctl.h>

// boot.c calls this in each half, before the runtime starts and after the starter
// was forked. So no job inherits any of it.
void tune_process(void)
{
	// One arena for all threads saves 9 page faults and 23 system calls a launch.
	mallopt(M_ARENA_MAX, 1);

	// Room for NSS's answers, without a mapping each, saves 4 page faults and 6 system calls.
	mallopt(M_TOP_PAD, 2 << 20);

	// Where transparent huge pages are "always" on, this saves 3 MiB or more for each running job.
	// Linux 6.18 can leave those that WillHold asks for.
	const unsigned long except_advised = 2;
	if (prctl(PR_SET_THP_DISABLE, 1UL, except_advised, 0UL, 0UL) < 0)
		prctl(PR_SET_THP_DISABLE, 1UL, 0UL, 0UL, 0UL);
}
*/
import "C"

import "golang.org/x/sys/unix"

// HugePage is the size to which a large mapping is best rounded up.
const HugePage = 2 << 20

// WillHold asks for huge pages where size bytes would fill half of one or more.
// That saves a tenth of the time of a 1 MiB launch.
func WillHold(mapping []byte, size int) {
	unix.Madvise(mapping[:(size+HugePage/2)/HugePage*HugePage], unix.MADV_HUGEPAGE)
}

// WillFill gets all of buf's pages in one call, since they are about to be written.
// That saves 3 % of the time of a 256 KiB launch.
func WillFill(buf []byte) { unix.Madvise(buf, unix.MADV_POPULATE_WRITE) }
