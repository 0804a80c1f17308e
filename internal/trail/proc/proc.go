// Package proc tells from /proc whether a launch on this node still runs.
package proc

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
)

// A State is empty where this process cannot know it.
type State string

// The states.
const (
	Running State = "running"
	Lost    State = "lost" // the monitor is gone
)

// A Status is how a launch stands now.
type Status struct {
	State   State
	Elapsed time.Duration // while it is Running
	PID     int           // of its shell, or else another of its processes; 0 if none is seen
	GoneBy  time.Time     // once it is Lost, if a reboot tells
}

// tick is the unit of /proc's times on every architecture that imp is built for.
const tick = 10 * time.Millisecond

// A Node looks at processes. The zero value is ready.
type Node struct {
	self     *record.Process
	children map[int][]process
	listed   time.Duration // the uptime when children were
}

// Status looks for the monitor of a launch as user.
func (n *Node) Status(monitor *record.Process, user uint32) Status {
	if n.self == nil {
		n.self = record.Self()
	}
	switch {
	case n.self == nil || monitor.PID <= 0 || monitor.BootID == "":
		return Status{}
	case monitor.BootID != n.self.BootID:
		return Status{State: Lost, GoneBy: time.Now().Add(-uptime())}
	case monitor.PIDNamespace != n.self.PIDNamespace:
		return Status{}
	}
	p, err := read(monitor.PID)
	switch {
	case err != nil && unix.Kill(monitor.PID, 0) != unix.ESRCH: // /proc hides it from us
		return Status{}
	case err != nil || p.dead || p.started != monitor.StartTicks:
		return Status{State: Lost}
	}
	return Status{State: Running, Elapsed: max(tick, uptime()-time.Duration(p.started)*tick), PID: n.shellOf(p, user)}
}

func uptime() time.Duration {
	var now unix.Timespec
	unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}

// shellOf returns the monitor's oldest child that is the user's. A job's orphans are its children too.
func (n *Node) shellOf(monitor process, user uint32) int {
	if now := uptime(); n.children == nil || now-n.listed > time.Second || n.listed < time.Duration(monitor.started)*tick+time.Second {
		n.children, n.listed = map[int][]process{}, now
		entries, _ := os.ReadDir("/proc") // without them there is no pid to give
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil {
				if p, err := read(pid); err == nil && !p.dead {
					n.children[p.parent] = append(n.children[p.parent], p)
				}
			}
		}
	}
	var oldest process
	for _, p := range n.children[monitor.pid] {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid)) // it may have ended
		// PAM's keeper is root's, and executes nothing.
		theirs := (user != 0 || p.executed) && strings.Contains(string(status), fmt.Sprintf("\nUid:\t%d\t", user))
		if theirs && (oldest.pid == 0 || cmp.Or(cmp.Compare(p.started, oldest.started), p.pid-oldest.pid) < 0) {
			oldest = p
		}
	}
	return oldest.pid
}

type process struct {
	pid, parent int
	started     uint64
	dead        bool
	executed    bool // since it was forked
}

func read(pid int) (p process, err error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if err != nil || len(fields) < 20 {
		return p, cmp.Or(err, os.ErrNotExist)
	}
	const forkedWithoutExec = 0x40 // which ps shows as the flag 1
	var flags uint64
	_, err = fmt.Sscan(fields[1]+" "+fields[6]+" "+fields[19], &p.parent, &flags, &p.started)
	p.pid, p.dead, p.executed = pid, fields[0] == "Z" || fields[0] == "X", flags&forkedWithoutExec == 0
	return p, err
}
