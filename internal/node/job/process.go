package job

import (
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// processes lists every pid, lowest first. If /proc cannot be read, the list is
// short; whoever kills by it tries again until no child is left.
func processes() (pids []int) {
	names, _ := node.List(unix.AT_FDCWD, "/proc", -1)
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// A process is held by its /proc folder, which stays that process's whatever
// becomes of its pid. So what was examined is what is signalled.
type process struct{ pid, dir int }

// withProcess does nothing if pid has gone.
func withProcess(pid int, use func(process)) {
	if dir, err := unix.Open("/proc/"+strconv.Itoa(pid), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		use(process{pid, dir})
		unix.Close(dir)
	}
}

func (p process) signal(sig unix.Signal) {
	if err := unix.PidfdSendSignal(p.dir, sig, nil, 0); err != nil && err != unix.ESRCH { // before Linux 5.1, or under seccomp
		unix.Kill(p.pid, sig) // fails only if it has ended
	}
}

// An identity tells a process from a later one with its pid: their folders are
// different inodes. If the kernel drops a folder from its cache, a process can
// fail to match itself. That only puts its end off until the next round.
type identity struct {
	inode uint64
	made  unix.Timespec
}

func (p process) identity() (id identity, ok bool) {
	var st unix.Stat_t
	err := unix.Fstat(p.dir, &st)
	return identity{st.Ino, st.Ctim}, err == nil
}

type status struct {
	name, state string
	parent      int
	traced      bool
}

// readStatus reads a file such as /proc/PID/status. Unlike stat and cmdline, that
// takes no lock which a stuck process can hold. One that has gone gives zero values.
func readStatus(dir int, path string) status {
	text, _ := node.ReadAt(dir, path)
	return parseStatus(text)
}

// parseStatus can go by lines, because the kernel escapes a newline in the name.
func parseStatus(text string) (s status) {
	for line := range strings.Lines(text) {
		switch key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":\t"); key {
		case "Name":
			s.name = value
		case "State":
			s.state, _, _ = strings.Cut(value, " ")
		case "PPid":
			s.parent, _ = strconv.Atoi(value)
		case "TracerPid":
			s.traced = value != "0"
			return s
		}
	}
	return s
}
