package trail

import (
	"bytes"
	"hash/maphash"
	"io"
	"slices"
	"strconv"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// maxSurveyed bounds a survey's memory. A filter that selects more gains little from one.
const maxSurveyed = 200_000

var seed = maphash.MakeSeed()

func hashOf(text []byte) uint64 { return maphash.Bytes(seed, text) }

// A survey is a first reading of files, which finds the launches that a filter may
// select, and their Js. The ledger then needs only the records of those, so a short
// listing is quick, and needs no disk. A survey errs only by taking too much.
type survey struct {
	filter  *Filter
	ids, js map[uint64]bool // hashes
	open    map[uint64]opening
	uids    [][]byte // one is in the text of every launch that the filter selects
}

// An opening is the first record of a launch.
type opening struct {
	time time.Time
	j    uint64
}

// newSurvey returns nil if it cannot narrow the reading. It leaves faults to the second reading.
func newSurvey(f *Filter, inputs []*scan.Input) *survey {
	s := &survey{filter: f, ids: map[uint64]bool{}, js: map[uint64]bool{}, open: map[uint64]opening{}}
	for _, uid := range slices.Concat(f.Users, f.Owners, f.For) {
		s.uids = append(s.uids, strconv.AppendUint([]byte(":"), uint64(uid), 10))
	}
	var o scan.Outline
	for _, in := range inputs {
		defer in.Close()
		in.Skip = s.rulesOut
		for err := in.Next(&o); err != io.EOF; err = in.Next(&o) {
			if err != nil && !skippable(err) || len(s.ids)+len(s.open) > maxSurveyed {
				return nil
			} else if _, known := stepOf[o.Event]; err == nil && known {
				s.note(&o)
			}
		}
		in.Close()
	}
	for id, first := range s.open { // unfinished, unless its end was ruled out at a glance
		s.ids[id], s.js[first.j] = true, true
	}
	return s
}

func hashOfJ(host, credential []byte) uint64 {
	if len(credential) == 0 {
		return 0
	}
	return hashOf(credential) - hashOf(host)
}

// rulesOut reports whether a record cannot be the first of a selected launch.
func (s *survey) rulesOut(g scan.Glance) bool {
	f := s.filter
	if len(f.Jobs) > 0 {
		job, has := record.ParseJob(string(g.Get(scan.JobField)))
		return has && !slices.Contains(f.Jobs, job)
	}
	var when time.Time
	return len(f.IDs) > 0 && !f.admitsID(g.Get(scan.IDField)) ||
		len(f.Hosts) > 0 && !f.Hosts.Has(g.Get(scan.HostField)) ||
		len(f.Users)+len(f.For) > 0 && !slices.ContainsFunc(s.uids, func(uid []byte) bool { return bytes.Contains(g, uid) }) ||
		f.HasTime() && !f.Running && when.UnmarshalText(g.Get(scan.TimeField)) == nil &&
			(when.Before(f.Since) && !f.Since.IsZero() || !f.Until.IsZero() && !when.Before(f.Until))
}

func (s *survey) note(o *scan.Outline) {
	f, id, j := s.filter, hashOf(o.ID), hashOfJ(o.Host, o.Credential)
	first, opened := s.open[id]
	switch {
	case !opened && !f.concerns(o):
	case o.Event == record.Stuck: // which is rare
		s.ids[id], s.js[j] = true, true
	case o.Event == record.Start:
		if !opened && (f.Running || f.admitsTime(o.Time, o)) {
			s.open[id] = opening{o.Time, j}
		}
	case opened && f.admitsTime(first.time, o) && f.admitsOutcome(o), !opened && f.admitsTime(o.Time, o) && f.admitsOutcome(o):
		s.ids[id], s.js[first.j], s.js[j] = true, true, true
		fallthrough
	default:
		delete(s.open, id)
	}
}

// needs reports whether a record bears on a launch that was found.
func (s *survey) needs(id, host, credential []byte) bool {
	if s.ids[hashOf(id)] {
		return true
	}
	if len(credential) == 0 || !s.js[hashOfJ(host, credential)] {
		return false
	}
	if len(s.ids) < 2*maxSurveyed { // a refusal that lacks the credential still means that this was no run
		s.ids[hashOf(id)] = true
	}
	return true
}
