package monitor

import (
	"fmt"
	"time"

	"imp/internal/monitor/record"
)

const (
	// leftoverGrace is the time from TERM to KILL for what outlives the shell.
	leftoverGrace = 5 * time.Second

	// managersTurn comes before that TERM in a job cgroup. There the C IMP waits
	// for USR1, and a caller that follows its TERM with one expects to find us.
	managersTurn = time.Second

	// A process that is stuck in the kernel survives any number of rounds of
	// killing, so the pause between them grows.
	firstKillPause, lastKillPause = 10 * time.Millisecond, time.Second

	stuckAfter, stuckShown = 10 * time.Second, 5
)

// An ending is how far the monitor has gone in ending a job's processes.
type ending struct {
	endsLeftovers bool      // once the shell has ended: there was a TERM or ALRM, or kill-leftovers is set
	nextKill      time.Time // never, until the job is to be ended
	termFirst     bool      // what is due then is the TERM
	firstKill     time.Time
	killPause     time.Duration
}

// escalate takes the next step that is due.
func (s *supervisor) escalate() {
	if s.nextKill == never && s.endsLeftovers && s.job.Status != nil {
		s.nextKill, s.termFirst = time.Now(), true
		if s.job.Cgroup != nil {
			s.nextKill = s.nextKill.Add(managersTurn)
		}
	}
	switch {
	case s.nextKill == never || time.Now().Before(s.nextKill):
	case s.termFirst:
		s.job.Terminate()
		s.nextKill, s.termFirst = time.Now().Add(leftoverGrace), false
	default:
		s.kill()
	}
}

// kill makes one round, and sets the time for the next.
func (s *supervisor) kill() {
	if s.firstKill == never {
		s.firstKill = time.Now()
	} else if s.record.Stuck == nil && time.Since(s.firstKill) >= stuckAfter {
		s.reportStuck()
	}
	s.job.Kill()
	s.termFirst = false
	s.killPause = min(max(2*s.killPause, firstKillPause), lastKillPause)
	s.nextKill = time.Now().Add(s.killPause)
}

// reportStuck names what will not die. It has a record of its own, since the end may never come.
func (s *supervisor) reportStuck() {
	survivors, count := s.job.Survivors(stuckShown)
	if count == 0 {
		return
	}
	for _, p := range survivors {
		s.record.Stuck = append(s.record.Stuck, record.Survivor(p))
	}
	s.warn(fmt.Sprintf("%d of the job's processes outlived SIGKILL by %v: %v", count, stuckAfter, s.record.Stuck))
	stuck := s.entry(record.Stuck)
	s.begin(func() { stuck.publish() }) // the end record repeats it, and warns if the file fails
}
