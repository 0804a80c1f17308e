package trail

import "imp/internal/trail/scan"

// A pairer spares SQLite half of its rows: most starts are soon followed by their ends.
type pairer struct {
	maxDone   int // bytes
	arrival   int64
	open      map[string]*Launch
	openBytes int
	done      []*Launch
	doneBytes int
}

func (p *pairer) add(o *scan.Outline) {
	step := stepOf[o.Event]
	if l := p.open[o.ID]; l != nil && l.steps[step] != nil { // a repeat is judged where the two are merged
		p.finish(l)
	}
	p.arrival++
	l := p.open[o.ID]
	if l == nil {
		l = new(Launch)
		p.open[o.ID] = l
	}
	if step < l.firstStep() {
		l.arrival = p.arrival
	}
	l.steps[step], l.Runs, p.openBytes = o, max(l.Runs, o.Runs), p.openBytes+footprint(o)
	if step == closeStep {
		p.finish(l)
	}
}

// footprint is about what a record takes in memory.
func footprint(o *scan.Outline) int { return len(o.Raw) + 600 }

func (p *pairer) finish(l *Launch) {
	delete(p.open, l.First().ID)
	for o := range l.Records() {
		p.openBytes, p.doneBytes = p.openBytes-footprint(o), p.doneBytes+footprint(o)
	}
	p.done = append(p.done, l)
}

// maxOpen bounds the bytes of the launches that wait for their ends.
const maxOpen = 4 << 20

func (p *pairer) isFull() bool { return p.doneBytes >= p.maxDone || p.openBytes >= maxOpen }

// take empties it of the launches that have ended. It gives the others too if asked, or if they are too many.
func (p *pairer) take(all bool) (launches []*Launch) {
	if all || p.openBytes >= maxOpen {
		for _, l := range p.open {
			p.finish(l)
		}
	}
	launches, p.done, p.doneBytes = p.done, nil, 0
	return launches
}
