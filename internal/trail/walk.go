package trail

import (
	"cmp"
	"context"
	"io"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// disorder is how far a clock may be set back, or a launch wait after its start record,
// before a walk with a time may misjudge that launch.
const disorder = 10 * time.Minute

// A Walk gives all records of each launch that a filter selects, in the trail's order.
// To know those, a second reader goes ahead, and fills a workspace.
type Walk struct {
	filter Filter
	reader *scan.Reader

	ahead    *scan.Reader
	space    *workspace // nil without a filter
	query    string
	rulesOut func(scan.Glance) bool
	reads    int             // of reader, when ahead last reached the end
	oldest   time.Time       // the trail's first, if ahead skipped it
	open     map[string]bool // the launches that began before Until, and have not ended
	over     time.Time       // if set, no later record is selected
}

// NewWalk starts after the cursor.
func NewWalk(f Filter, path string, after scan.Cursor) (w *Walk, err error) {
	w = &Walk{filter: f, open: map[string]bool{}}
	w.reader, w.ahead = scan.NewReader(path, after), scan.NewReader(path, after)
	if f.HasTime() { // a launch's start decides, and may lie before the cursor
		w.ahead = scan.NewReader(path, scan.Cursor{})
	}
	if !f.Since.IsZero() && !f.Running {
		w.oldest = w.ahead.SkipTo(f.Since.Add(-disorder))
	}
	if !w.oldest.IsZero() && after == (scan.Cursor{}) {
		w.reader.SkipTo(f.Since.Add(-disorder))
	}
	if f.where() == everything {
		return w, nil
	}
	w.query = "SELECT " + rebootSQL + " FROM launch WHERE id = ? AND +(" + f.where() + ")"
	f.Since, f.Until = time.Time{}, time.Time{} // a launch's records differ in their times
	w.rulesOut = f.prefilter()
	w.space, err = openWorkspace(&w.filter, "", false, func(error) {})
	return w, err
}

// Close releases the files.
func (w *Walk) Close() {
	w.reader.Close()
	w.ahead.Close()
	if w.space != nil {
		w.space.close()
	}
}

// Cursor is the place after whatever Next last returned.
func (w *Walk) Cursor() scan.Cursor { return w.reader.Cursor() }

// Blame places a fault at the record that Next has just returned.
func (w *Walk) Blame(cause error) *scan.Damage { return w.reader.Blame(cause) }

func (w *Walk) isRuledOut(line []byte) bool {
	g := scan.GlanceAt(line)
	return w.rulesOut != nil && g != nil && g.IsWhole() && w.rulesOut(g)
}

// Next returns the next record that is selected. Its errors are those of scan.Reader.
func (w *Walk) Next(ctx context.Context) (*scan.Outline, error) {
	for ctx.Err() == nil {
		line, err := w.reader.Line()
		if err != nil {
			return nil, err
		} else if w.isRuledOut(line) {
			continue
		}
		o, err := scan.Read(line)
		if err != nil {
			return nil, w.reader.Blame(err)
		}
		if selected, err := w.selects(ctx, o); selected || err != nil {
			return o, err
		}
		if !w.over.IsZero() && o.Time.After(w.over) {
			w.reader.SkipTo(forever)
		}
	}
	return nil, ctx.Err()
}

func (w *Walk) selects(ctx context.Context, o *scan.Outline) (selected bool, err error) {
	if w.space == nil {
		return true, nil
	}
	if w.reads != w.reader.Reads() { // the trail may have grown
		w.reads = w.reader.Reads()
		if err := w.lookAhead(ctx); err != nil {
			return false, err
		}
	}
	var reboot *string
	for range w.space.each(w.query, []any{o.ID}, &reboot) {
		selected = !w.filter.Running || reboot == nil || stamp(w.filter.Since) < *reboot
	}
	return selected, w.space.err
}

func (w *Walk) lookAhead(ctx context.Context) error {
	for w.over.IsZero() {
		line, err := w.ahead.Line()
		if err == io.EOF {
			break
		} else if ctx.Err() != nil || err != nil && !skippable(err) {
			return cmp.Or(ctx.Err(), err)
		}
		if w.isRuledOut(line) {
			w.space.glanceAtBoot(line)
		} else if o, err := scan.Read(line); err == nil && w.matters(o) {
			if err := w.space.add(o); err != nil {
				return err
			}
		}
	}
	w.space.settle()
	return nil
}

// matters reports whether a record helps to judge its launch. It also sees when the filter's time is over.
func (w *Walk) matters(o *scan.Outline) bool {
	step, known := stepOf[o.Event]
	until := cmp.Or(w.filter.Until, forever)
	if step == closeStep {
		delete(w.open, o.ID)
	} else if o.Event == record.Start && o.Time.Before(until) && !w.filter.Until.IsZero() {
		w.open[o.ID] = true
	}
	if len(w.open) == 0 && o.Time.After(until.Add(disorder)) && !w.filter.Running {
		w.over = o.Time
	}
	// Without the start that was skipped, a later record would pass for the launch's first.
	began := o.Time.Add(-seconds(o.Runtime))
	startWasSkipped := step == stuckStep || step == closeStep && began.Before(w.filter.Since) && !began.Before(w.oldest)
	return known && (w.oldest.IsZero() || !startWasSkipped)
}
