package job

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// Kill sends SIGKILL to every process of the job's.
// Call it again until nothing is left.
//
// No reused pid can be hit: a process is held by its /proc folder from before
// it is examined until after it is signalled.
//
// A job cannot outgrow it: a killed process forks no more, a process group is
// killed at one stroke, and as nothing is reaped meanwhile the dead keep their
// places under the job's limit on processes.
func (j *Job) Kill() {
	j.Signal(unix.SIGKILL, true)
	members, _ := j.Members()
	for _, pid := range slices.Backward(members) {
		killIf(pid, func(dir int) bool {
			table, _ := node.ReadAt(dir, "cgroup")
			return j.Cgroup.Holds(table)
		})
	}
	killed := map[int]string{} // the start time of each, by pid
	// Oldest first finds a chain in one pass; newest first catches one that keeps moving.
	for oldestFirst := true; j.killDescendants(killed, oldestFirst); {
		oldestFirst = !oldestFirst
	}
}

// killDescendants makes one pass over /proc, and reports whether it found any new.
func (j *Job) killDescendants(killed map[int]string, oldestFirst bool) (found bool) {
	self := unix.Getpid()
	pids := processes()
	if !oldestFirst {
		slices.Reverse(pids)
	}
	for _, pid := range pids {
		if pid == j.Keeper || killed[pid] != "" {
			continue
		}
		killIf(pid, func(dir int) bool {
			parent, started := parseStat(node.ReadAt(dir, "stat"))
			if parent == self {
				unix.Kill(-pid, unix.SIGKILL) // our child's pid is its own until we reap it
			}
			if parent != self && !stillIs(parent, killed[parent]) {
				return false
			}
			killed[pid], found = started, true
			return true
		})
	}
	return found
}

// stillIs reports whether pid is still the process that started at that time.
func stillIs(pid int, started string) bool {
	if started == "" {
		return false
	}
	_, now := parseStat(node.Read("/proc/" + strconv.Itoa(pid) + "/stat"))
	return now == started
}

// parseStat reads /proc/PID/stat. The process chooses its name, which can hold
// anything, so fields count from the last parenthesis. One that has gone gives zero values.
func parseStat(text string, failed error) (parent int, started string) {
	fields := strings.Fields(text[strings.LastIndexByte(text, ')')+1:])
	if failed != nil || len(fields) < 20 {
		return 0, ""
	}
	parent, _ = strconv.Atoi(fields[1])
	return parent, strings.Clone(fields[19])
}

// killIf shows doomed a process's /proc folder, which stays that process's whatever becomes of its pid.
func killIf(pid int, doomed func(dir int) bool) {
	dir, err := unix.Open("/proc/"+strconv.Itoa(pid), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(dir)
	if !doomed(dir) {
		return
	}
	if err := unix.PidfdSendSignal(dir, unix.SIGKILL, nil, 0); err != nil && err != unix.ESRCH { // before Linux 5.1, or under seccomp
		unix.Kill(pid, unix.SIGKILL)
	}
}
