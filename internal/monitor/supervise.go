package monitor

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

const (
	// The end of a descendant is announced. That of another member of the cgroup is not, nor is a move.
	memberInterval, moveInterval = 20 * time.Millisecond, time.Second

	// sessionGrace is how long PAM may take to close after USR1. sdexec gives up 30 seconds after that signal.
	sessionGrace = 5 * time.Second

	chorePatience = 100 * time.Millisecond
)

// A supervisor looks after a job that has started.
type supervisor struct {
	*monitor
	ending
	recorded bool // the end was written down
}

func (m *monitor) supervise() {
	s, j := &supervisor{monitor: m}, m.job
	s.endsLeftovers = s.isJob() && m.config.Exec.KillLeftovers
	m.send(privsep.Message{Kind: privsep.Started, Text: fmt.Sprintf("%s as uid %d, pid %d", m.record.Shell, *m.record.User, j.PID)})
	for _, event := range m.pending {
		s.handle(event)
	}
	s.escalate() // the shell may have ended already
	for j.Status == nil {
		s.step(never)
	}
	if err := m.startFailure(); err != nil { // of a start that was slow
		m.record.SetReason(err.Error())
		m.warnOf(err)
	}
	m.send(privsep.Message{Kind: privsep.Exited, Status: *j.Status})
	s.drain()
	s.measure() // first: once we have left its cgroup, systemd may remove it
	j.MakeRoom()

	if j.Orphans {
		s.leaveDaemons()
	}

	// Nothing below this line kills or reaps for the job. Once the keeper has
	// ended, what PAM's modules left running would pass for the job's.
	m.cleanUp(sessionGrace)
	if !s.recorded {
		s.recordEnd(m.outwait)
	}
	s.finishChores()
	m.send(privsep.Message{Kind: privsep.Done, Status: *j.Status})
	m.Flush()
}

// isJob tells a guest's job from a root command, whose daemons are the site's own.
func (m *monitor) isJob() bool { return m.record.Command == "exec" }

// hasStage reports whether something was set up that must last as long as the job's last process.
func (s *supervisor) hasStage() bool {
	return s.job.Keeper != 0 || s.unconfine != nil || s.private != nil
}

// leaveDaemons is for daemons outside a job cgroup. They do not hold up the job's end,
// so the front goes. The record waits only if it is to say what they left in private folders.
func (s *supervisor) leaveDaemons() {
	if s.private == nil {
		s.recordEnd(s.superviseUntil)
		s.drain() // a cancel may have come meanwhile
	}
	if !s.job.Orphans || !s.hasStage() {
		return
	}
	s.detach()
	for s.job.Orphans {
		s.step(never)
	}
	s.measure()
}

// recordEnd is a chore, because the audit file's disk can hang as any other.
func (s *supervisor) recordEnd(await func(fd int) (inTime bool)) {
	end, result := s.entry(record.End), make(chan error, 1)
	done := s.begin(func() { result <- end.publish() })
	s.recorded = true
	s.allow(cancelGrace)
	if await(done) {
		s.warnOf(<-result)
	}
}

// superviseUntil is outwait for as long as the job has processes.
func (s *supervisor) superviseUntil(fd int) bool {
	for fd != unwatched && !s.watch(fd, s.giveUp) {
		if s.giveUp != never && time.Now().After(s.giveUp) {
			return false
		}
	}
	return true
}

// finishChores waits for work such as removing files. The front goes first if that is slow.
func (s *supervisor) finishChores() {
	for _, chore := range s.chores {
		if s.giveUp = time.Now().Add(chorePatience); !s.outwait(chore) {
			s.detach()
			unix.Read(chore, make([]byte, 1)) // it returns when the chore closes its end
		}
	}
}

// detach tells the front to end, and lets whoever reads the job's output see that.
func (s *supervisor) detach() {
	s.detached = true
	s.send(privsep.Message{Kind: privsep.Detached, Status: *s.job.Status})
	s.Flush()
	spawn.LetGo()
}

// drain waits for the job cgroup to empty. If the job is being ended, or lingers, it
// waits for every descendant too.
func (s *supervisor) drain() {
	for graced := s.job.Cgroup == nil; ; {
		members, err := s.job.Members()
		if err != nil {
			s.warn("error waiting for processes in job cgroup: " + err.Error())
		}
		switch s.reap(); {
		case len(members) > 0 && s.job.Orphans:
			s.step(time.Now().Add(moveInterval))
		case len(members) > 0:
			s.step(time.Now().Add(memberInterval))
		case s.job.Orphans && (s.nextKill != never || s.job.Lingers):
			s.step(never)
		case s.job.Orphans && !graced: // a process leaves the cgroup a moment before it can be reaped
			for deadline := time.Now().Add(memberInterval); s.job.Orphans && time.Now().Before(deadline); {
				s.step(deadline)
			}
			graced = true
		default:
			return
		}
	}
}

// step handles one event, or returns at the deadline.
func (s *supervisor) step(deadline time.Time) { s.watch(unwatched, deadline) }

// watch is step, and reports whether the event is that fd can be read.
func (s *supervisor) watch(fd int, deadline time.Time) (ready bool) {
	if s.nextKill != never && (deadline == never || s.nextKill.Before(deadline)) {
		deadline = s.nextKill
	}
	event := s.Wait(fd, deadline)
	s.handle(event)
	s.escalate()
	return event.Ready
}

func (s *supervisor) handle(event privsep.Event) {
	signal := signalIn(event)
	if s.record.EndSignal == 0 && (signal.Cancels() || signal.EndsJob()) {
		s.record.EndSignal = int(signal.Number)
	}
	switch {
	case signal.Number == unix.SIGCHLD:
		s.reap()
	case signal.Number == unix.SIGUSR1:
		s.hurry()
		s.kill()
	case signal.EndsJob() && s.isJob():
		s.endsLeftovers = true
		s.job.Signal(signal.Number, signal.Terminal)
	case signal.ForJob():
		s.job.Signal(signal.Number, signal.Terminal)
	case s.detached && event.Err != nil: // the front has ended, as it was told to
	case event.Err != nil || event.Message != nil:
		// Without a front that obeys, the owner could not stop the job.
		s.record.SetReason("killed: " + frontFault(event).Error())
		s.hurry()
		s.kill()
	}
}

func (s *supervisor) reap() {
	if s.job.Reap() {
		s.send(privsep.Message{Kind: privsep.Suspended})
	}
}

// measure notes how the job ended, and what it used.
func (s *supervisor) measure() {
	status := *s.job.Status
	if status.Signaled() {
		s.record.Signal = int(status.Signal())
	} else {
		s.record.Exit = new(status.ExitStatus())
	}
	s.record.Runtime = time.Since(s.job.Began).Round(time.Microsecond).Seconds()
	var used unix.Rusage
	unix.Getrusage(unix.RUSAGE_CHILDREN, &used) // fails only for a bad argument
	s.record.Usage = &record.Usage{
		UserSeconds:   float64(used.Utime.Nano()) / 1e9,
		SystemSeconds: float64(used.Stime.Nano()) / 1e9,
		MaxRSSKiB:     int64(used.Maxrss),
	}
	s.record.Cgroup = s.job.Totals()
}
