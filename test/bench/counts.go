package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/cgroup"
)

// counts prints what a launch does, which does not drift with the host as times do. The
// kernel counts for a cgroup, because a setuid start ends the counters of a process.
func counts() {
	heading("a 16 KiB launch, medians")
	group, remove := newCgroup("bench")
	defer remove()
	input := signedInput(16 << 10)
	for _, event := range []struct {
		name string
		attr unix.PerfEventAttr
	}{
		{"page faults", unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_PAGE_FAULTS}},
		{"system calls", unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: syscallTracepoint()}},
		{"instructions", unix.PerfEventAttr{Type: unix.PERF_TYPE_HARDWARE, Config: unix.PERF_COUNT_HW_INSTRUCTIONS}},
	} {
		counter, err := openCounter(event.attr, group)
		if err != nil {
			fmt.Printf("%-26snot counted here: perf_event_open: %v\n", event.name, err)
			continue
		}
		row(event.name, "", quantiles(interleave(min(*runs, 200), func(c contender) float64 {
			before := counter.read()
			measureIn(group, input, false, c.path, "exec", "/bin/true", "x")
			return counter.read() - before
		}), 0.5))
		counter.close()
	}
}

// newCgroup makes a cgroup below ours, and opens it.
func newCgroup(prefix string) (dir *os.File, remove func()) {
	own, err := cgroup.Current()
	check(err)
	group := own.Child(fmt.Sprint(prefix, ".", time.Now().UnixNano()))
	check(os.Mkdir(group.Dir(), 0o755))
	dir, err = os.Open(group.Dir())
	check(err)
	return dir, func() { dir.Close(); check(group.Remove()) }
}

// syscallTracepoint returns 0, which perf_event_open refuses, if the kernel has none.
func syscallTracepoint() uint64 {
	const dir = "/run/tmp/tracing"
	if os.Mkdir(dir, 0o700) != nil || unix.Mount("tracefs", dir, "tracefs", 0, "") != nil {
		return 0
	}
	defer unix.Unmount(dir, 0)
	text, _ := os.ReadFile(dir + "/events/raw_syscalls/sys_enter/id")
	id, _ := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	return id
}

// A counter has a descriptor for each processor that we may run on.
type counter []int

func openCounter(attr unix.PerfEventAttr, group *os.File) (c counter, err error) {
	var allowed unix.CPUSet
	check(unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; len(c) < runtime.NumCPU(); cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		fd, err := unix.PerfEventOpen(&attr, int(group.Fd()), cpu, -1, unix.PERF_FLAG_PID_CGROUP|unix.PERF_FLAG_FD_CLOEXEC)
		if err != nil {
			c.close()
			return nil, err
		}
		c = append(c, fd)
	}
	return c, nil
}

func (c counter) read() (total float64) {
	for _, fd := range c {
		var count [8]byte
		_, err := unix.Read(fd, count[:])
		check(err)
		total += float64(binary.NativeEndian.Uint64(count[:]))
	}
	return total
}

func (c counter) close() {
	for _, fd := range c {
		unix.Close(fd)
	}
}
