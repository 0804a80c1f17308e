package monitor

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/life"
	"imp/internal/monitor/record"
	"imp/internal/privsep"
)

// A supervisor does what package life decides: for a job that has started, or for a refusal.
type supervisor struct {
	*monitor
	life     *life.Life
	watched  int             // the socket from the shell until it runs, and then that from the keeper while PAM closes
	event    record.Event    // End, or Refuse
	lastWord privsep.Message // how the front is to end
	detached bool            // it was told to end before us

	work    sync.WaitGroup
	results chan result
}

// supervise runs until the monitor may end. refusal is nil if the shell has been started.
func (m *monitor) supervise(refusal error) {
	s := m.newSupervisor()
	if refusal != nil {
		s.refuse(refusal)
	} else {
		for _, signal := range m.pending {
			s.handleSignal(signal)
		}
	}
	for {
		s.collectResults()
		state, isNew, wake := s.life.Next(time.Now())
		switch {
		case state == life.Done:
			s.tellFront(privsep.Done)
			s.work.Wait() // for the record of what was stuck
			return
		case isNew:
			s.begin(state)
		case state == life.Killing, state == life.Stuck:
			s.job.Kill()
			s.handle(s.Wait(s.watched, wake))
		default:
			s.handle(s.Wait(s.watched, wake))
		}
	}
}

func (s *supervisor) begin(state life.State) {
	switch state {
	case life.Terminating:
		s.job.Terminate()
	case life.Stuck:
		s.nameStuck()
	case life.Measuring:
		s.measure()
	case life.Removing:
		s.beginRemoval()
	case life.Closing:
		s.beginClose()
	case life.Aborting:
		s.warn("a PAM module did not return after the cancel, and was killed")
		s.killKeeper(true)
	case life.Recording:
		s.beginRecord()
	case life.Detached:
		s.detach()
	}
}

func (m *monitor) newSupervisor() *supervisor {
	s := &supervisor{monitor: m, watched: m.job.Shell, event: record.End, results: make(chan result, maxWork)}
	s.life = life.New(life.Job{
		HasCgroup:           m.job.Cgroup != nil,
		WaitsForDescendants: m.job.WaitsForDescendants,
		NeedsCleanup:        m.job.Keeper != 0 || m.unconfine != nil || m.privatePlan != nil,
	}, s.look)
	if m.isJob && m.config.Exec.KillLeftovers {
		s.life.EndLeftovers()
	}
	return s
}

// look finds out what is left of the job.
func (s *supervisor) look() life.Processes {
	if s.job.Status == nil {
		return life.Processes{Shell: true}
	}
	members, err := s.job.Members()
	if err != nil {
		s.warn("error waiting for processes in job cgroup: " + err.Error())
	}
	s.job.Reap()
	return life.Processes{Members: len(members) > 0, Descendants: s.job.HasDescendants()}
}

func (s *supervisor) handle(event privsep.Event) {
	switch signal := signalIn(event); {
	case signal.Number == unix.SIGCHLD:
		s.reap()
	case signal.Number != 0:
		s.handleSignal(signal)
	case event.Ready && s.watched == s.job.Shell:
		s.hearShell()
	case event.Ready:
		s.hearKeeper()
	case event.Err != nil && s.detached: // the front has ended, as it was told to
	case event.Err != nil || event.Message != nil:
		// Without a front that obeys, the owner could not stop the job.
		if fault := frontFault(event); s.event == record.End {
			s.record.SetReason("killed: " + fault.Error())
		}
		s.life.Cancel(time.Now())
	}
}

func (s *supervisor) handleSignal(signal privsep.Signal) {
	if signal.Cancels() || signal.EndsJob() {
		s.record.SetEndSignal(signal.Number)
	}
	if signal.EndsJob() && s.isJob {
		s.life.EndLeftovers()
	}
	if signal.Cancels() {
		s.life.Interrupt(time.Now())
	}
	if signal.Number == unix.SIGUSR1 {
		s.life.Cancel(time.Now())
	} else if signal.ForJob() {
		s.job.Signal(signal.Number, signal.Terminal)
	}
}

// hearShell learns whether the exec has worked. Until then, the front counts the launch as under way.
func (s *supervisor) hearShell() {
	s.watched = unwatched
	if err := s.startFailure(); err != nil {
		s.refuse(err)
	} else {
		s.send(privsep.Message{Kind: privsep.Started, Text: s.started, PID: s.job.PID})
	}
}

func (s *supervisor) reap() {
	stoppedBy, ended := s.job.Reap()
	if stoppedBy != 0 && !s.Backlogged() { // a guest can stop it without end
		s.send(privsep.Message{Kind: privsep.Stopped, Signal: privsep.Signal{Number: stoppedBy}, PID: s.job.PID})
	}
	if ended && s.watched == s.job.Shell { // its last report comes before its end
		s.hearShell()
	}
	if ended && s.event == record.End {
		s.lastWord.Status = *s.job.Status
		s.send(privsep.Message{Kind: privsep.Exited, Status: *s.job.Status})
	}
	if s.job.Keeper == 0 && s.watched != s.job.Session {
		s.life.Finish(life.Closing)
	}
}
