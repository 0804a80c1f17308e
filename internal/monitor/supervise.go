package monitor

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
	"imp/internal/node/job"
	"imp/internal/privsep"
)

const (
	// A process that is stuck in the kernel survives any number of rounds of
	// killing, so the pause between them grows.
	firstKillPause, lastKillPause = 10 * time.Millisecond, time.Second

	pollInterval = 20 * time.Millisecond // for a cgroup member whose end cannot be watched
	moveInterval = time.Second           // for one that is moved away, which nothing announces

	unwatched = -1
)

var never time.Time

// A supervisor looks after a job that has started.
type supervisor struct {
	*monitor
	job       *job.Job
	killPause time.Duration // zero until the job is to be killed
	nextKill  time.Time
	detached  bool // the front was told to end
}

func (m *monitor) supervise(j *job.Job) {
	s := &supervisor{monitor: m, job: j}
	m.send(privsep.Message{Kind: privsep.Started, Text: fmt.Sprintf("%s as uid %d, pid %d", m.record.Shell, *m.record.User, j.PID)})
	for _, signal := range m.pending {
		s.deliver(signal)
	}
	for j.Status == nil {
		s.step(unwatched, never)
	}
	m.send(privsep.Message{Kind: privsep.Exited, Status: *j.Status})
	s.drain()

	// Outside a job cgroup, daemons do not hold up the end. But a PAM session or
	// a cgroup of ours must last as long as they do, so then we stay behind.
	if j.Orphans && len(m.cleanup) > 0 {
		s.end(privsep.Detached)
		s.detached = true
		letGoOfStdio()
		for j.Orphans {
			s.step(unwatched, never)
		}
		m.cleanUp()
		return
	}
	m.cleanUp()
	s.end(privsep.Done)
}

// drain waits for the job cgroup to empty. After a kill, or if PAM took the job
// out of that cgroup, it waits for every descendant too.
func (s *supervisor) drain() {
	graced := s.job.Cgroup == nil
	for {
		members, err := s.job.Members()
		if err != nil {
			s.warn("error waiting for processes in job cgroup: " + err.Error())
		}
		if len(members) == 0 {
			s.reap()
			switch {
			case s.job.Orphans && (s.killPause > 0 || s.job.Strayed):
				s.step(unwatched, never)
			case s.job.Orphans && !graced: // a process leaves the cgroup a moment before it can be reaped
				for deadline := time.Now().Add(pollInterval); s.job.Orphans && time.Now().Before(deadline); {
					s.step(unwatched, deadline)
				}
				graced = true
			default:
				return
			}
		} else if pidfd, err := unix.PidfdOpen(members[0], 0); err == nil {
			s.step(pidfd, time.Now().Add(moveInterval)) // it cannot be empty before that one ends
			unix.Close(pidfd)
		} else if err != unix.ESRCH {
			s.step(unwatched, time.Now().Add(pollInterval))
		}
	}
}

// step handles one event. It also returns when watch is readable, or at the deadline.
func (s *supervisor) step(watch int, deadline time.Time) {
	if s.killPause > 0 && (deadline == never || s.nextKill.Before(deadline)) {
		deadline = s.nextKill
	}
	event := s.Wait(watch, deadline)
	switch signal := signalIn(event); {
	case signal.Number == unix.SIGCHLD:
		s.reap()
	case signal.ForJob():
		s.deliver(signal)
	case s.detached && event.Err != nil:
	case event.Err != nil || event.Message != nil:
		// Without a front that obeys, the owner could not stop the job.
		s.record.SetReason("killed: " + frontFault(event).Error())
		s.kill()
	}
	if s.killPause > 0 && time.Now().After(s.nextKill) {
		s.kill()
	}
}

func (s *supervisor) reap() {
	if s.job.Reap() {
		s.send(privsep.Message{Kind: privsep.Suspended})
	}
}

func (s *supervisor) kill() {
	s.job.Kill()
	s.killPause = min(max(2*s.killPause, firstKillPause), lastKillPause)
	s.nextKill = time.Now().Add(s.killPause)
}

func (s *supervisor) deliver(signal privsep.Signal) {
	if signal.Number == unix.SIGUSR1 {
		s.kill()
	} else {
		s.job.Signal(signal.Number, signal.Terminal)
	}
}

// end records how the job ended, and tells the front to end likewise.
func (s *supervisor) end(kind privsep.Kind) {
	status := *s.job.Status
	if status.Signaled() {
		s.record.Signal = int(status.Signal())
	} else {
		s.record.Exit = new(status.ExitStatus())
	}
	s.record.Runtime = time.Since(s.job.Began).Round(time.Microsecond).Seconds()
	var used unix.Rusage
	unix.Getrusage(unix.RUSAGE_CHILDREN, &used)
	s.record.Usage = &record.Usage{
		UserSeconds:   float64(used.Utime.Nano()) / 1e9,
		SystemSeconds: float64(used.Stime.Nano()) / 1e9,
		MaxRSSKiB:     int64(used.Maxrss),
	}
	if err := s.audit(record.End); err != nil {
		s.warn(err.Error())
	}
	s.send(privsep.Message{Kind: kind, Status: status})
}

// letGoOfStdio lets whoever reads the job's output see its end.
func letGoOfStdio() {
	// Not /dev/null, which a device filter may deny us.
	if stub, err := unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
		for fd := range 3 {
			unix.Dup3(stub, fd, 0)
		}
	}
}
