package job

import (
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// Kill sends SIGKILL to every process of the job's.
// Call it again until nothing is left.
//
// A job cannot outgrow it: a killed process forks no more, a process group is
// killed at one stroke, and as nothing is reaped meanwhile the dead keep their
// places under the job's limit on processes.
func (j *Job) Kill() {
	j.Signal(unix.SIGKILL, true)
	j.eachMember(func(p process) { p.signal(unix.SIGKILL) })
	kill := func(p process, ourChild bool) {
		if ourChild { // its pid is its own until we reap it, so a group of that number is the job's
			unix.Kill(-p.pid, unix.SIGKILL) // fails if it leads none
		}
		p.signal(unix.SIGKILL)
	}
	// Oldest first finds a chain in one pass; newest first catches one that keeps moving.
	killed := census{}
	for oldestFirst := true; j.eachNewDescendant(killed, oldestFirst, kill); {
		oldestFirst = !oldestFirst
	}
}

// Terminate sends SIGTERM once to each process that the job has now. All are
// found first, so what they start in order to clean up is left to do that.
func (j *Job) Terminate() {
	all := j.takeCensus()
	for pid := range all {
		all.with(pid, func(p process) { p.signal(unix.SIGTERM) })
	}
}

// A census is the processes that are known to be the job's, by pid.
type census map[int]identity

func (c census) add(p process) (added bool) {
	id, ok := p.identity()
	if ok {
		c[p.pid] = id
	}
	return ok
}

// with calls use if pid is still the process that was added, and reports whether it did.
func (c census) with(pid int, use func(process)) (same bool) {
	if added, known := c[pid]; known {
		withProcess(pid, func(p process) {
			if id, ok := p.identity(); ok && id == added {
				same = true
				use(p)
			}
		})
	}
	return same
}

func (c census) has(pid int) bool { return c.with(pid, func(process) {}) }

func (j *Job) takeCensus() census {
	all := census{}
	for range 2 { // where pids have wrapped round, a child comes before its parent
		j.eachNewDescendant(all, true, func(process, bool) {})
	}
	j.eachMember(func(p process) { all.add(p) })
	return all
}

// eachMember visits the processes in Cgroup, newest first. It asks each where it
// is, since a listed pid may be another's by now. What it cannot read, it passes over.
func (j *Job) eachMember(visit func(process)) {
	members, _ := j.Members()
	for _, pid := range slices.Backward(members) {
		withProcess(pid, func(p process) {
			if table, err := node.ReadAt(p.dir, "cgroup"); err == nil && j.Cgroup.Holds(table) {
				visit(p)
			}
		})
	}
}

// eachNewDescendant makes one pass over /proc. It adds to known, and visits, each child
// of ours or of a known process. The keeper is never added, so nor is anything below it.
func (j *Job) eachNewDescendant(known census, oldestFirst bool, visit func(p process, ourChild bool)) (found bool) {
	self, pids := unix.Getpid(), processes()
	if !oldestFirst {
		slices.Reverse(pids)
	}
	for _, pid := range pids {
		if _, seen := known[pid]; seen || pid == j.Keeper {
			continue
		}
		withProcess(pid, func(p process) {
			parent := readStatus(p.dir, "status").parent
			if (parent == self || known.has(parent)) && known.add(p) {
				visit(p, parent == self)
				found = true
			}
		})
	}
	return found
}
