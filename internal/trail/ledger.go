package trail

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// errIgnored is wrapped by errors about a record that has no place in a launch.
var errIgnored = errors.New("record ignored")

// A ledger joins records into launches, and counts the launches of each J.
// Records come in any order, any start may yet end and any J may come again, so
// it notes a row for every record, and settles them at the end by sorting three
// times: by id to join, by J to count, and by time to list. Only rows that bear
// on a wanted launch are sorted. All that grows with the trail is in scratch space.
type ledger struct {
	filter *Filter
	lines  scratch // the records that may be listed
	notes  rowList
	serial int64

	ids, js sketch // of the launches that may be listed
	space   [512]row
	loaded  Launch
	texts   [2][]byte
}

func (l *ledger) close() {
	l.lines.close()
	l.notes.close()
}

// rowOf makes the row of one record, and keeps the record if it may be listed.
func (l *ledger) rowOf(o *scan.Outline, mayRepeat bool) (row, error) {
	l.serial++
	r := row{id: keyOf(o.ID), j: keyOfJ(o.Host, o.Credential), time: o.Time.UnixMicro(), serial: l.serial, runs: o.Runs}
	place := &r.close
	switch o.Event {
	case record.Start:
		r.flags, place = started, &r.start
	case record.End:
		r.flags = closed
	case record.Refuse:
		r.flags = closed | refused
	default:
		return r, fmt.Errorf("%w: launch %.64s has the unknown event %.64q", errIgnored, o.ID, o.Event)
	}
	if mayRepeat || o.Printed {
		r.flags |= copied
	}
	if l.filter.excludes(o) {
		r.flags |= excluded
		return r, nil
	}
	concerned := l.filter.concerns(o)
	if concerned && l.filter.admitsTime(o) {
		r.flags |= admitted
		l.ids.add(r.id)
	}
	// A close may come before its start, as in `cat audit.jsonl audit.jsonl.1`.
	if !l.ids.mayHold(r.id) && !(concerned && r.is(closed) && !o.Time.Before(l.filter.Since)) {
		return r, nil
	}
	l.js.add(r.j)
	*place = spanOf(l.lines.size(), len(o.Raw))
	return r, l.lines.append(o.Raw)
}

// join is row.join. It fails with errIgnored for a record too many in a wanted
// launch, unless that is a mere copy.
func (l *ledger) join(launch, one *row) (joined bool, err error) {
	if launch.join(one) {
		return true, nil
	}
	first, second := launch.close, one.close
	if one.is(started) {
		first, second = launch.start, one.start
	}
	if !launch.wanted() || second == 0 {
		return false, nil
	}
	o := &l.loaded.space[1]
	if err := l.load(second, 1); err != nil {
		return false, err
	}
	if first != 0 && (launch.is(copied) || one.is(copied)) {
		if err := l.load(first, 0); err != nil || sameJSON(l.texts[0], l.texts[1]) {
			return false, err
		}
	}
	return false, fmt.Errorf("%w: launch %.64s has one %s too many", errIgnored, o.ID, o.Event)
}

// sameJSON allows for a copy that jq has spelled in its own way.
func sameJSON(a, b []byte) bool {
	var first, second any
	return bytes.Equal(a, b) || json.Unmarshal(a, &first) == nil && json.Unmarshal(b, &second) == nil && reflect.DeepEqual(first, second)
}

// settle gives each wanted launch to show, in order of time. If every is not
// nil, it is first given all launches, wanted or not.
func (l *ledger) settle(ignore func(error), every, show func(*row) error) error {
	records, runs, launches := sorter{by: byID}, sorter{by: byJ}, sorter{by: byTime}
	defer records.close()
	defer runs.close()
	defer launches.close()
	if err := l.choose(every != nil, records.add); err != nil {
		return err
	}
	err := l.joinAll(&records, ignore, func(r *row) (err error) {
		if every != nil {
			err = every(r)
		}
		switch {
		case r.j != key{} && (r.wanted() || r.counts() && l.js.mayHold(r.j)):
			return cmp.Or(err, runs.add(r))
		case r.wanted():
			return cmp.Or(err, launches.add(r))
		}
		return err
	})
	if err == nil {
		err = l.countAll(&runs, launches.add)
	}
	if err != nil {
		return err
	}
	return launches.drain(show)
}

// choose passes on the notes of every launch that may be listed, or may share a
// J with one that is.
func (l *ledger) choose(all bool, pass func(*row) error) error {
	defer l.notes.close()
	err := l.notes.each(l.space[:], func(r *row) error {
		if r.j != (key{}) && l.js.mayHold(r.j) {
			l.ids.add(r.id)
		}
		return nil
	})
	return cmp.Or(err, l.notes.each(l.space[:], func(r *row) error {
		if all || l.ids.mayHold(r.id) {
			return pass(r)
		}
		return nil
	}))
}

func (l *ledger) joinAll(records *sorter, ignore func(error), pass func(*row) error) error {
	var launch row
	err := records.drain(func(one *row) error {
		if launch.flags != 0 && launch.id != one.id {
			if err := pass(&launch); err != nil {
				return err
			}
			launch = row{}
		}
		_, err := l.join(&launch, one)
		if errors.Is(err, errIgnored) {
			ignore(err)
			return nil
		}
		return err
	})
	if err != nil || launch.flags == 0 {
		return err
	}
	return pass(&launch)
}

// countAll passes on the wanted launches, each with the runs of its J.
func (l *ledger) countAll(launches *sorter, pass func(*row) error) error {
	var j key
	var runs uint32
	var group rowList
	defer group.close()
	finish := func() error {
		defer group.empty()
		return group.each(l.space[:], func(r *row) error {
			r.runs = max(r.runs, runs)
			return pass(r)
		})
	}
	err := launches.drain(func(r *row) error {
		if r.j != j {
			if err := finish(); err != nil {
				return err
			}
			j, runs = r.j, 0
		}
		if r.counts() {
			runs++
		}
		if r.wanted() {
			return group.add(r)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return finish()
}

// launch reads a wanted launch back. It holds until the next call.
func (l *ledger) launch(r *row) (*Launch, error) {
	count := 0
	for _, s := range [...]span{r.start, r.close} {
		if s != 0 {
			if err := l.load(s, count); err != nil {
				return nil, err
			}
			count++
		}
	}
	launch := &l.loaded
	launch.Records, launch.Runs, launch.Verdict, launch.Fault = launch.space[:count], int64(r.runs), "", ""
	return launch, nil
}

func (l *ledger) load(s span, i int) error {
	l.texts[i] = slices.Grow(l.texts[i][:0], s.size())[:s.size()]
	if err := l.lines.read(l.texts[i], s.at()); err != nil {
		return err
	}
	return scratchError(l.loaded.space[i].Read(l.texts[i]))
}
