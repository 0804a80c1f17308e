package trail

import (
	"context"
	"io"
	"time"

	"imp/internal/trail/scan"
)

// A Sieve applies a Filter to records one at a time, for a reader that starts in
// the middle of a trail. It passes all records of a launch or none. It ignores
// Outcomes and Replayed. Its memory grows with the launches that were unfinished
// at once, not with the trail.
type Sieve struct {
	filter Filter
	trail  *scan.Reader
	open   map[string]judgement
	// One record nearly always tells whether its launch falls between the times.
	// These are the launches of which one misleads, with the truth.
	exceptions map[string]bool
}

// A judgement is what is known of a launch so far.
type judgement struct {
	began    time.Time
	admitted bool
	guesses  [2]bool // one of its records would be guessed to be out; and one in
}

// NewSieve prepares a Sieve for the trail at path.
func NewSieve(f Filter, path string) *Sieve {
	return &Sieve{filter: f, trail: scan.NewReader(path, scan.Cursor{}), open: map[string]judgement{}, exceptions: map[string]bool{}}
}

// Close releases the files.
func (s *Sieve) Close() { s.trail.Close() }

// CatchUp must come before Passes. If the filter has a time, it reads what the
// trail has gained since the last call.
func (s *Sieve) CatchUp(ctx context.Context) error {
	for o := new(scan.Outline); s.filter.HasTime() && ctx.Err() == nil; {
		switch line, err := s.trail.Line(); {
		case err == io.EOF:
			return nil
		case err != nil && !skippable(err):
			return err
		case err == nil && o.Read(line) == nil && s.filter.concerns(o):
			s.learn(o)
		}
	}
	return ctx.Err()
}

func (s *Sieve) learn(o *scan.Outline) {
	step, known := stepOf[o.Event]
	j, opened := s.open[string(o.ID)]
	if afterEnd := step == stuckStep && (o.Exit != scan.None || o.Signal != 0); !known || afterEnd {
		return
	} else if !opened {
		j.began = o.Time
	}
	guess := s.guess(o)
	j.admitted, j.guesses = s.filter.admitsTime(j.began, o), [2]bool{j.guesses[0] || !guess, j.guesses[1] || guess}
	if step != closeStep {
		s.open[string(o.ID)] = j
		return
	}
	if delete(s.open, string(o.ID)); j.admitted && j.guesses[0] || !j.admitted && j.guesses[1] {
		s.exceptions[string(o.ID)] = j.admitted
	}
}

// guess reports whether the record's launch seems to have begun between the times.
func (s *Sieve) guess(o *scan.Outline) bool {
	began := o.Time.Add(-seconds(o.Runtime))
	return !began.Before(s.filter.Since) && s.filter.admitsTime(began, o)
}

// Passes reports whether the record belongs to a launch that the filter selects.
func (s *Sieve) Passes(o *scan.Outline) bool {
	if !s.filter.concerns(o) {
		return false
	}
	if j, opened := s.open[string(o.ID)]; opened {
		return j.admitted
	}
	if truth, misleads := s.exceptions[string(o.ID)]; misleads {
		return truth
	}
	return !s.filter.HasTime() || s.guess(o)
}
