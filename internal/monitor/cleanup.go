package monitor

// The steps after a job's last process, and after a refusal. Those that can hang on a
// disk run on a goroutine of their own. Such work never touches the supervisor: it is
// given copies, and hands a result back.

import (
	"fmt"
	"io"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/life"
	"imp/internal/monitor/record"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

// maxWork counts the removal and the record.
const maxWork = 2

// A result is that of a state's work.
type result struct {
	state life.State
	left  *int64 // bytes in the private folders
	err   error
}

func (s *supervisor) inBackground(work func() result) {
	s.work.Go(func() {
		s.results <- work()
		privsep.Wake()
	})
	runtime.Gosched() // or the work would wait until the runtime notices that we do
}

func (s *supervisor) collectResults() {
	for len(s.results) > 0 {
		r := <-s.results
		if r.state == life.Removing {
			s.record.Left = r.left
		}
		s.warnOf(r.err)
		s.life.Finish(r.state)
	}
}

// nameStuck says what will not die. That has a record of its own, since the end may never come.
func (s *supervisor) nameStuck() {
	const shown = 5
	survivors, count := s.job.Survivors(shown)
	if count == 0 {
		return
	}
	s.record.Stuck = survivors
	s.warn(fmt.Sprintf("%d of the job's processes outlived SIGKILL by %v: %v", count, life.StuckAfter, survivors))
	stuck := s.entry(record.Stuck)
	s.work.Go(func() { stuck.publish() }) // the end record repeats it, and warns if the file fails
	runtime.Gosched()
}

// measure notes how the job ended, and what it used.
func (s *supervisor) measure() {
	var used unix.Rusage
	unix.Getrusage(unix.RUSAGE_CHILDREN, &used) // fails only for a bad argument
	s.record.SetEnd(*s.job.Status, time.Since(s.job.Began), &used)
	s.record.Cgroup = s.job.Totals()
	s.job.LeaveFullCgroup()
	s.life.Finish(life.Measuring)
}

func (s *supervisor) beginRemoval() {
	if s.unconfine != nil {
		s.warnOf(s.unconfine())
	}
	awaitPlan := s.privatePlan
	if awaitPlan == nil {
		s.life.Finish(life.Removing)
		return
	}
	s.inBackground(func() result {
		plan, err := awaitPlan() // a cancel may have come while the folders were being made
		if err != nil {
			return result{state: life.Removing} // nothing was left
		}
		bytes, err := plan.Remove()
		return result{life.Removing, &bytes, err}
	})
}

// beginClose has the keeper close PAM, if there is one.
func (s *supervisor) beginClose() {
	if s.job.Keeper == 0 {
		s.life.Finish(life.Closing)
		return
	}
	unix.Shutdown(s.job.Session, unix.SHUT_WR) // a socket pair cannot refuse that
	s.watched = s.job.Session
}

// hearKeeper passes on what PAM's modules say. The close is finished once the keeper has also been reaped.
func (s *supervisor) hearKeeper() {
	said, err := s.job.Hear(s.job.Session)
	s.job.PID = 0 // if the session has opened only now, the keeper kills that process, and we may have reaped it
	if err == io.EOF {
		s.killKeeper(false) // in case a module only closed the socket
		return
	}
	s.warnOf(err)
	s.inform(said)
}

func (s *supervisor) killKeeper(withHelpers bool) {
	s.watched = unwatched
	s.job.KillKeeper(withHelpers)
	s.reap()
}

func (s *supervisor) beginRecord() {
	entry, isEnd := s.entry(s.event), s.event == record.End
	s.inBackground(func() result {
		if err := entry.publish(); isEnd {
			return result{state: life.Recording, err: err}
		}
		return result{state: life.Recording} // a refusal has one line, and its cause matters more
	})
}

// detach tells the front to end, and lets whoever reads the job's output see that.
func (s *supervisor) detach() {
	s.tellFront(privsep.Detached)
	s.detached = true
	spawn.CloseCallersDescriptors()
}

func (s *supervisor) tellFront(kind privsep.Kind) {
	if !s.detached {
		s.lastWord.Kind = kind
		s.send(s.lastWord)
		s.Flush()
	}
}
