package trail

import (
	"io"

	"imp/internal/monitor/record"
	"imp/internal/node"
	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// A witness tells how this node's unfinished launches stand. A monitor is also gone
// if its launch has ended since the input was read or saved, so before the
// witness calls one lost, it reads the node's own trail up to the present.
type witness struct {
	path  string // of that trail; may be empty
	host  string
	node  proc.Node
	trail *scan.Reader
	open  map[string]bool // the ids that it has a start for, and no end; nil while it has no record
}

func (w *witness) status(l *Launch) proc.Status {
	if w.host == "" {
		w.host = node.Name()
	}
	if l.Outcome() != Unfinished || string(l.first().Host) != w.host {
		return proc.Status{}
	}
	start, err := scan.Parse(l.first().Raw)
	if err != nil || start.Monitor == nil || start.User == nil {
		return proc.Status{}
	}
	status := w.node.Status(start.Monitor, *start.User)
	if status.State == proc.Lost && w.path != "" {
		if w.catchUp(); w.open != nil && !w.open[start.ID] {
			return proc.Status{}
		}
	}
	return status
}

func (w *witness) catchUp() {
	if w.trail == nil {
		w.trail = scan.NewReader(w.path, scan.Cursor{})
	}
	for o := new(scan.Outline); ; {
		line, err := w.trail.Line()
		if err == io.EOF || err != nil && !skippable(err) { // then the input has the last word
			return
		}
		if g := scan.GlanceAt(line); g != nil {
			o.Event, o.ID = record.Event(g.Get(scan.EventField)), g.Get(scan.IDField)
		} else if err != nil || o.Read(line) != nil {
			continue
		}
		if w.open == nil {
			w.open = map[string]bool{}
		}
		if o.Event == record.Start {
			w.open[string(o.ID)] = true
		} else if stepOf[o.Event] == closeStep {
			delete(w.open, string(o.ID))
		}
	}
}

func (w *witness) close() {
	if w.trail != nil {
		w.trail.Close()
	}
}
