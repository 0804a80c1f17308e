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
	start := l.First()
	if l.Outcome() != Unfinished || start.Host != w.host || start.Monitor == nil || start.User == nil {
		return l.Process
	}
	status := w.node.Status(start.Monitor, *start.User)
	if status.State == "" || status.State == proc.Lost && l.Process.State == proc.Lost {
		status = l.Process // a later boot in the input tells more
	}
	if status.State == proc.Lost && w.path != "" {
		w.catchUp()
		if w.open != nil && !w.open[start.ID] {
			return proc.Status{}
		}
	}
	return status
}

func (w *witness) catchUp() {
	if w.trail == nil {
		w.trail = scan.NewReader(w.path, scan.Cursor{})
	}
	for {
		line, err := w.trail.Line()
		if err == io.EOF || err != nil && !skippable(err) { // then the input has the last word
			return
		}
		g := scan.Glance(line)
		if w.open == nil && err == nil {
			w.open = map[string]bool{}
		}
		switch id := string(g.Get(scan.IDField)); record.Event(g.Get(scan.EventField)) {
		case record.Start:
			w.open[id] = true
		case record.End, record.Refuse:
			delete(w.open, id)
		}
	}
}

func (w *witness) close() {
	if w.trail != nil {
		w.trail.Close()
	}
}
