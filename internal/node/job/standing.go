package job

import (
	"strconv"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/cgroup"
)

// minFreeMemory is the memory in which the IMP can surely record an end and close PAM.
const minFreeMemory = 32 << 20

// setOOMScores has the kernel kill the job's processes before ours when memory runs
// out. The front comes next, since the monitor can record that. Root in a
// container cannot lower a score; there, under a limit, the job's is raised.
// A score that cannot be set costs only this protection, so it stops no launch.
// Under a limit of fewer than 1,000 pages the kernel ignores every score but -1000, and may kill the front first.
func (j *Job) setOOMScores() {
	if g := cgroup.Controller(j.PID, "memory"); g.Room() != cgroup.Unlimited {
		j.memory = &g
	}
	if setOOMScore(unix.Getpid(), -1000) != nil {
		if j.memory != nil {
			setOOMScore(j.PID, 1000)
		}
		return
	}
	if j.Keeper != 0 {
		setOOMScore(j.Keeper, -1000)
	}
	if j.frontLives() {
		setOOMScore(j.Front, -999)
	}
}

func setOOMScore(pid, score int) error {
	return node.Write("/proc/"+strconv.Itoa(pid)+"/oom_score_adj", strconv.Itoa(score))
}

// LeaveFullCgroup takes the monitor and the keeper out of a memory cgroup that the job
// has left full, as with files in /dev/shm. If they cannot move, they try
// their last steps where they are.
func (j *Job) LeaveFullCgroup() {
	if j.memory != nil && j.memory.Room() < minFreeMemory {
		top := cgroup.Group{Layout: j.memory.Layout}
		top.Admit(unix.Getpid())
		top.Admit(j.Keeper) // 0 means us again
	}
}

// ResetScheduling gives a root command the scheduling of a service, whatever the
// caller's is, as far as root may here. Where it may not, the command still runs.
func (j *Job) ResetScheduling() {
	const ioprioOfProcess = 1
	var all unix.CPUSet
	all.Fill()
	unix.SchedSetaffinity(j.PID, &all)
	unix.SchedSetAttr(j.PID, &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0)
	unix.RawSyscall(unix.SYS_IOPRIO_SET, ioprioOfProcess, uintptr(j.PID), 0)
	setOOMScore(j.PID, 0)
}
