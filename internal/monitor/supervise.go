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
	// A process that is stuck in the kernel survives any number of rounds of
	// killing, so the pause between them grows.
	firstKillPause, lastKillPause = 10 * time.Millisecond, time.Second

	// The end of a descendant is announced. That of another member of the cgroup is not, nor is a move.
	memberInterval, moveInterval = 20 * time.Millisecond, time.Second

	chorePatience = 100 * time.Millisecond
)

// A supervisor looks after a job that has started.
type supervisor struct {
	*monitor
	killPause time.Duration // zero until the job is to be killed
	nextKill  time.Time
	detached  bool // the front was told to end
}

func (m *monitor) supervise() {
	s, j := &supervisor{monitor: m}, m.job
	m.send(privsep.Message{Kind: privsep.Started, Text: fmt.Sprintf("%s as uid %d, pid %d", m.record.Shell, *m.record.User, j.PID)})
	for _, event := range m.pending {
		s.handle(event)
	}
	if m.private != nil {
		m.begin(m.private.Sweep)
	}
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

	// Outside a job cgroup, daemons do not hold up the end. But the stage must
	// last as long as they do, so then we stay behind. The record waits too if
	// it is to say what they left in private folders.
	stays := j.Orphans && (j.Keeper != 0 || m.unconfine != nil || m.private != nil)
	if stays && m.private == nil {
		m.warnOf(m.audit(record.End))
	}
	if stays {
		s.detach()
		for j.Orphans {
			s.step(never)
		}
		s.measure()
	}
	m.cleanUp()
	if m.record.Event != record.End {
		m.warnOf(m.audit(record.End))
	}

	// Nor do chores, such as removing what other jobs left.
	for _, chore := range m.chores {
		if m.giveUp = time.Now().Add(chorePatience); !m.outwait(chore) {
			s.detach()
			unix.Read(chore, make([]byte, 1))
		}
	}
	m.send(privsep.Message{Kind: privsep.Done, Status: *j.Status})
	m.Flush()
}

// detach tells the front to end, and lets whoever reads the job's output see that.
func (s *supervisor) detach() {
	s.detached = true
	s.send(privsep.Message{Kind: privsep.Detached, Status: *s.job.Status})
	s.Flush()
	spawn.LetGo()
}

// drain waits for the job cgroup to empty. After a kill, or if the job lingers, it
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
		case s.job.Orphans && (s.killPause > 0 || s.job.Lingers):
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
func (s *supervisor) step(deadline time.Time) {
	if s.killPause > 0 && (deadline == never || s.nextKill.Before(deadline)) {
		deadline = s.nextKill
	}
	s.handle(s.Wait(unwatched, deadline))
	if s.killPause > 0 && time.Now().After(s.nextKill) {
		s.kill()
	}
}

func (s *supervisor) handle(event privsep.Event) {
	switch signal := signalIn(event); {
	case signal.Number == unix.SIGCHLD:
		s.reap()
	case signal.Number == unix.SIGUSR1:
		s.kill()
	case signal.ForJob():
		s.job.Signal(signal.Number, signal.Terminal)
	case s.detached && event.Err != nil:
	case event.Err != nil || event.Message != nil:
		// Without a front that obeys, the owner could not stop the job.
		s.record.SetReason("killed: " + frontFault(event).Error())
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
	unix.Getrusage(unix.RUSAGE_CHILDREN, &used)
	s.record.Usage = &record.Usage{
		UserSeconds:   float64(used.Utime.Nano()) / 1e9,
		SystemSeconds: float64(used.Stime.Nano()) / 1e9,
		MaxRSSKiB:     int64(used.Maxrss),
	}
	s.record.Cgroup = s.job.Totals()
}
