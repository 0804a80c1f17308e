package trail

import (
	"context"
	"errors"
	"io"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// A Sieve applies a Filter to records one at a time, for a reader that starts in
// the middle of a trail. It passes both records of a launch or neither. It ignores
// Outcomes and Replayed.
type Sieve struct {
	filter *Filter
	// One record nearly always tells whether its launch falls between the times.
	// These are the launches of which one misleads, with the truth.
	exceptions map[key]bool
}

// NewSieve reads the whole trail at path if the filter has a time. Its memory
// grows with the launches that were unfinished at once, not with the trail.
func NewSieve(ctx context.Context, f *Filter, path string) (*Sieve, error) {
	s := &Sieve{filter: f, exceptions: map[key]bool{}}
	if f.Since.IsZero() && f.Until.IsZero() {
		return s, nil
	}
	reader := scan.NewReader(path, scan.Cursor{})
	defer reader.Close()
	open := map[key]judgement{}
	var o scan.Outline
	for ctx.Err() == nil {
		line, err := reader.Line()
		if _, damaged := errors.AsType[*scan.Damage](err); err == io.EOF {
			break
		} else if err != nil && !damaged {
			return nil, err
		}
		if err == nil && o.Read(line) == nil && f.concerns(&o) {
			s.learn(&o, open)
		}
	}
	for id, start := range open {
		if start.guess != start.admitted {
			s.exceptions[id] = start.admitted
		}
	}
	return s, ctx.Err()
}

// A judgement is what the filter, and the guess, made of a start.
type judgement struct{ admitted, guess bool }

func (s *Sieve) learn(o *scan.Outline, open map[key]judgement) {
	id, this := keyOf(o.ID), judgement{s.filter.admitsTime(o), s.guess(o)}
	if o.Event == record.Start {
		open[id] = this
		return
	}
	first, started := open[id]
	if delete(open, id); !started {
		first = this
	}
	if truth := first.admitted && !s.filter.excludes(o); first.guess != truth || this.guess != truth {
		s.exceptions[id] = truth
	}
}

// guess reports whether the record's launch seems to have begun between the times.
func (s *Sieve) guess(o *scan.Outline) bool {
	f, began := s.filter, o.Time.Add(-seconds(o.Runtime))
	return !began.Before(f.Since) && (f.Until.IsZero() || began.Before(f.Until)) && !f.excludes(o)
}

// Passes reports whether the record belongs to a launch that the filter selects.
func (s *Sieve) Passes(o *scan.Outline) bool {
	if !s.filter.concerns(o) {
		return false
	}
	if truth, misleads := s.exceptions[keyOf(o.ID)]; misleads {
		return truth
	}
	return s.filter.Since.IsZero() && s.filter.Until.IsZero() || s.guess(o)
}
