// Package limits keeps the resource limits of the caller and the guest from
// making root's work fail halfway.
package limits

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Set has a limit for each resource.
type Set [unix.RLIMIT_RTTIME + 1]unix.Rlimit

// ample is as good as no limit. Like the other amounts below, it is one that
// no limits.conf would set, so that any change by PAM shows.
const ample = 1 << 62

// needs is what root's work, a PAM module's included, may rely on.
var needs = [...]struct {
	resource int
	least    uint64
	name     string
}{
	{unix.RLIMIT_AS, ample, "address space"},
	{unix.RLIMIT_DATA, ample, "data"},
	{unix.RLIMIT_FSIZE, ample, "file size"},
	{unix.RLIMIT_CPU, 1<<32 + 1, "processor time"},
	{unix.RLIMIT_STACK, 4<<20 + 4096, "the stack"},
	{unix.RLIMIT_NOFILE, 1009, "open files"},
	{unix.RLIMIT_NPROC, 1009, "processes"},
}

// Current returns this process's limits.
func Current() (s Set) {
	for resource := range s {
		unix.Getrlimit(resource, &s[resource])
	}
	return s
}

// Ease gives this process the limits s, but with each raised to what root's
// work needs. Its error names one that could not be raised so far.
func (s *Set) Ease() (short error) {
	for _, need := range needs {
		given := s[need.resource]
		eased := syscall.Rlimit{Cur: max(given.Cur, need.least), Max: max(given.Max, need.least)}
		var now syscall.Rlimit                                                                                       // even no change is refused for a limit above fs.nr_open
		if syscall.Getrlimit(need.resource, &now); now != eased && syscall.Setrlimit(need.resource, &eased) != nil { // root in a container, or no root
			syscall.Setrlimit(need.resource, &syscall.Rlimit{Cur: given.Max, Max: given.Max})
			short = errors.New("the caller's hard limit on " + need.name + " is too low for root's work, and cannot be raised")
		}
	}
	return short
}

// Workable names a limit of s under which the monitor could not see a job to its
// end, or, if it keeps an audit file, record that. boot.c holds the caller to the first three.
func (s Set) Workable(keepsFile bool) error {
	switch {
	case s[unix.RLIMIT_AS].Cur < 1536<<20, s[unix.RLIMIT_DATA].Cur < 256<<20:
		return errors.New("memory")
	case s[unix.RLIMIT_NOFILE].Cur < 32:
		return errors.New("open files")
	case keepsFile && s[unix.RLIMIT_FSIZE].Cur < 4<<30:
		return errors.New("file size")
	}
	return nil
}

// Adopt takes over into s whatever differs between before and after.
func (s *Set) Adopt(before, after Set) {
	for i := range s {
		if after[i].Max != before[i].Max {
			s[i].Max = after[i].Max
		}
		if after[i].Cur != before[i].Cur {
			s[i].Cur = after[i].Cur
		}
		s[i].Cur = min(s[i].Cur, s[i].Max)
	}
}
