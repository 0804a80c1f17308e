package listing

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"

	"imp/internal/trail"
	"imp/internal/trail/proc"
)

// A story sums up the rows of one job.
type story struct {
	job      uint64
	launches int
	hosts    map[string]bool
	// The first to end of the launches that were cancelled, and of those that failed otherwise.
	cancelled, failed *trail.Launch
}

func (t *Table) addToStory(l *trail.Launch) {
	job, _ := l.First().Job()
	at := slices.IndexFunc(t.stories, func(s *story) bool { return s.job == job })
	if at < 0 {
		at, t.stories = len(t.stories), append(t.stories, &story{job: job, hosts: map[string]bool{}})
	}
	s := t.stories[at]
	s.launches++
	s.hosts[l.First().Host] = true
	switch cause, outcome := trail.CauseOf(l.Last()), l.Outcome(); {
	case cause == trail.Cancel:
		s.cancelled = earlier(s.cancelled, l)
	case cause != "" || outcome != trail.OK && outcome != trail.Unfinished || l.Process.State == proc.Lost:
		s.failed = earlier(s.failed, l)
	}
}

func earlier(a, b *trail.Launch) *trail.Launch {
	if a == nil || b.Last().Time.Before(a.Last().Time) {
		return b
	}
	return a
}

// culprit is nil if nothing failed. When one node fails, Flux cancels the others, and they
// may well end sooner. So a cancel comes first only if it ended before the failure began.
func (s *story) culprit() *trail.Launch {
	if s.failed == nil || s.cancelled != nil && s.cancelled.Last().Time.Before(s.failed.First().Time) {
		return s.cancelled
	}
	return s.failed
}

// End writes a line for each job that was asked for, and has several rows.
func (t *Table) End(w io.Writer) (err error) {
	for _, s := range t.stories {
		if s.launches == 1 {
			continue
		}
		t.text("Job ")
		t.job(s.job)
		t.text(fmt.Sprintf(": %d launches on %d node%s. ", s.launches, len(s.hosts), "s"[:min(len(s.hosts)-1, 1)]))
		l, remark := s.culprit(), "None failed."
		if l != nil {
			t.text("First to fail: ")
			t.word(cmp.Or(l.First().Name, "shell"))
			t.text(" on ")
			t.word(l.First().Host)
			t.text(" at " + l.Last().Time.In(t.Now.Location()).Format(time.TimeOnly) + ", ")
			t.outcome(l)
			t.text(" ")
			remark = t.remarks(l)
		}
		err = cmp.Or(err, t.finish(w, remark))
	}
	return err
}
