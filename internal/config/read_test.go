package config

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The black-box tests have real writers. These are the answers of file systems that a test cannot mount.
func TestWriterIsJudgedWithoutALease(t *testing.T) {
	local, err := os.Open("/proc/self")
	if err != nil {
		t.Fatal(err)
	}
	defer local.Close()
	for name, c := range map[string]struct {
		leaseErr   error
		age        time.Duration
		read, size int
		want       bool
	}{
		"no leases, just changed":       {unix.EINVAL, time.Second, 9, 9, true},
		"no leases, quiet":              {unix.EINVAL, 3 * time.Second, 9, 9, false},
		"no leases, empty for good":     {unix.EINVAL, time.Hour, 0, 0, false},
		"no leases, cut while read":     {unix.EINVAL, time.Hour, 9, 0, true},
		"no leases, dated next year":    {unix.EINVAL, -9000 * time.Hour, 9, 9, false},
		"a writer that pauses":          {unix.EAGAIN, time.Minute, 9, 9, true},
		"an opener that changes none":   {unix.EAGAIN, time.Hour, 9, 9, false},
		"a writer that has not started": {unix.EAGAIN, time.Hour, 0, 0, true},
		"denied, which root must heed":  {unix.EACCES, time.Second, 9, 9, os.Geteuid() == 0},
	} {
		st := unix.Stat_t{Size: int64(c.size), Mtim: unix.NsecToTimespec(time.Now().Add(-c.age).UnixNano())}
		r := reading{start: time.Now()}
		if got := r.hasWriter(int(local.Fd()), &st, c.read, c.leaseErr); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
