package job

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node/rawfile"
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
		if p, ok := hold(pid); ok {
			if table, _ := rawfile.Read(p.dir, "cgroup"); j.Cgroup.Holds(table) {
				p.kill()
			}
			p.release()
		}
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
		p, ok := hold(pid)
		if !ok {
			continue
		}
		parent, started := readStat(p.dir, "stat")
		if parent == self {
			unix.Kill(-pid, unix.SIGKILL) // our child's pid is its own until we reap it
		}
		if parent == self || stillIs(parent, killed[parent]) {
			p.kill()
			killed[pid], found = started, true
		}
		p.release()
	}
	return found
}

// stillIs reports whether pid is still the process that started at that time.
func stillIs(pid int, started string) bool {
	if started == "" {
		return false
	}
	_, now := readStat(unix.AT_FDCWD, "/proc/"+strconv.Itoa(pid)+"/stat")
	return now == started
}

// readStat returns zero values for a process that has gone.
func readStat(dir int, path string) (parent int, started string) {
	text, _ := rawfile.Read(dir, path)
	return parseStat(text)
}

// parseStat reads /proc/PID/stat. The process chooses its name, which can hold
// anything, so fields count from the last parenthesis.
func parseStat(text string) (parent int, started string) {
	fields := strings.Fields(text[strings.LastIndexByte(text, ')')+1:])
	if len(fields) < 20 {
		return 0, ""
	}
	parent, _ = strconv.Atoi(fields[1])
	return parent, strings.Clone(fields[19])
}

// A held process is the one that had pid when it was opened, and never another.
type held struct{ pid, dir int }

func hold(pid int) (held, bool) {
	dir, err := unix.Open("/proc/"+strconv.Itoa(pid), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return held{pid, dir}, err == nil
}

func (p held) release() { unix.Close(p.dir) }

func (p held) kill() {
	if err := unix.PidfdSendSignal(p.dir, unix.SIGKILL, nil, 0); err != nil && err != unix.ESRCH { // before Linux 5.1, or under seccomp
		unix.Kill(p.pid, unix.SIGKILL)
	}
}
