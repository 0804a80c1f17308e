package trail

import (
	"time"
)

// A Filter selects the launches that meet all of its fields. A zero field is met
// by any, and a list by any of its members.
type Filter struct {
	Users, Owners []uint32
	For           []uint32 // the user, the owner, the job's user or the claimed user
	Jobs          []uint64
	IDs           []string // how the id starts
	Hosts         interface{ Has(host []byte) bool }
	Commands      []string
	Since, Until  time.Time // of the first record; Until is excluded
	Running       bool      // Since and Until are instead of any moment at which it ran
	Outcomes      []Outcome
	Causes        []Cause
	Replayed      bool
}

// Finish is called once the fields are set. It reports whether the times leave any moment to select.
func (f *Filter) Finish(now time.Time) bool {
	if f.Running && f.Since.IsZero() && f.Until.IsZero() {
		f.Since = now
	}
	if f.Running && f.Since.Equal(f.Until) { // that one moment
		f.Until = f.Until.Add(time.Nanosecond)
	}
	return f.Until.IsZero() || f.Since.Before(f.Until)
}

// HasTime reports whether the filter selects by time.
func (f *Filter) HasTime() bool { return !f.Since.IsZero() || !f.Until.IsZero() }
