package trail

import (
	"bytes"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// maxWaiting bounds the bytes of the starts that wait in memory for their ends.
const maxWaiting = 3 << 20

// A part is some records of one launch, and what is needed to count and sort it.
// One without lines is a whole launch that the filter has dismissed: it only counts.
type part struct {
	id      string
	lines   lines
	arrival int64     // of its first record; it orders launches that began at one time
	time    time.Time // of that record
	j       []byte
	refused bool
	runs    uint32 // at least, by the word of a listing
	weight  any    // by the Order
	copied  bool   // its records may well come twice

	concerned bool // by the filter, going by its start
}

// add takes a record of a step that p lacks.
func (p *part) add(o *scan.Outline, arrival int64, order Order) {
	step := stepOf[o.Event]
	if step < p.lines.first() {
		p.arrival, p.time = arrival, o.Time
	}
	if len(o.Credential) > 0 && (p.j == nil || step == startStep) {
		p.j = keyOfJ(o)
	}
	if step == closeStep {
		p.refused, p.weight = o.Event == record.Refuse, order.weight(o)
	}
	p.lines[step], p.runs, p.copied = bytes.Clone(o.Raw), max(p.runs, o.Runs), p.copied || o.Printed
}

// A pairer spares SQLite half of its rows: most starts are soon followed by
// their ends, and the two are passed on as one part. SQLite joins the rest.
type pairer struct {
	pass    func(*part) error
	filter  Filter
	order   Order
	arrival int64
	waiting map[string]*part
	size    int
}

func (q *pairer) add(o *scan.Outline) error {
	p, step := q.waiting[string(o.ID)], stepOf[o.Event]
	if p != nil && p.lines[step] != nil { // a repeat is judged where the parts meet
		if err := q.release(p); err != nil {
			return err
		}
		p = nil
	}
	if p == nil {
		p = &part{id: string(o.ID)}
	}
	q.arrival, q.size = q.arrival+1, q.size+len(o.Raw)
	switch p.add(o, q.arrival, q.order); step {
	case startStep:
		p.concerned = q.filter.concerns(o)
	case closeStep:
		if p.lines[startStep] != nil && !(p.concerned && q.filter.admitsTime(p.time, o) && q.filter.admitsOutcome(o)) {
			q.size, p.lines = q.size-p.lines.size(), lines{}
		}
		return q.release(p)
	}
	if q.waiting == nil {
		q.waiting = map[string]*part{}
	}
	if q.waiting[p.id] = p; q.size > maxWaiting {
		return q.flush()
	}
	return nil
}

func (q *pairer) release(p *part) error {
	delete(q.waiting, p.id)
	q.size -= p.lines.size()
	return q.pass(p)
}

func (q *pairer) flush() error {
	for _, p := range q.waiting {
		if err := q.release(p); err != nil {
			return err
		}
	}
	return nil
}
