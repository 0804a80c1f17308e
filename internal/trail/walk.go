package trail

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"path/filepath"
	"time"
	"unicode/utf8"

	"imp/internal/hint"
	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

const (
	// MaxPageRecords is the most that a page may be asked to hold.
	MaxPageRecords = 1000
	maxPageBytes   = 2 << 20 // a page ends with the record that passes this
	// disorder is how far a clock may be set back, or a launch wait after its start record,
	// before a walk with a time may misjudge that launch.
	disorder = 10 * time.Minute
)

// A Page is part of a trail, each record as it is in the file.
type Page struct {
	Records []json.RawMessage `json:"records"`
	Causes  map[string]Cause  `json:"causes,omitempty"` // by id, of the launches that end on this page
	Damage  []string          `json:"damage,omitempty"` // what could not be read
	Cursor  scan.Cursor       `json:"cursor"`           // after this page
	More    bool              `json:"more"`
}

// A Walk gives a trail in pages, with all records of each launch that a filter selects.
// To know those, a second reader goes ahead, and fills a workspace.
type Walk struct {
	filter Filter
	reader *scan.Reader
	next   *scan.Outline // the record that showed that there is a further page
	err    error         // or the damage that did
	damage []string      // for the first page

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
	if after == (scan.Cursor{}) {
		for _, stray := range scan.Strays([]string{path}, nil) {
			cause, _ := hint.Split(stray.Cause) // the hint is for the command line
			w.damage = append(w.damage, filepath.Base(stray.File)+": "+cause)
		}
	}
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

// Page reads on until it is full, so it is short only at the end of the trail.
func (w *Walk) Page(ctx context.Context, limit int) (Page, error) {
	page := Page{Records: []json.RawMessage{}, Causes: map[string]Cause{}, Damage: w.damage}
	w.damage = nil
	for size, full := 0, false; ; {
		o, err := w.next, w.err
		w.next, w.err = nil, nil
		if o == nil && err == nil {
			o, err = w.read(ctx)
		}
		damage, damaged := errors.AsType[*scan.Damage](err)
		switch {
		case err == io.EOF:
			page.Cursor = w.reader.Cursor()
			return page, nil
		case err != nil && !damaged:
			return page, err
		case full:
			page.More, w.next, w.err = true, o, err
			return page, nil
		case !damaged:
			page.Records, size = append(page.Records, o.Raw), size+len(o.Raw)
			if cause := CauseOf(o); cause != "" {
				page.Causes[o.ID] = cause
			}
			if !utf8.Valid(o.Raw) {
				damage = w.reader.Blame(scan.ErrNotUTF8)
			}
		}
		if damage != nil {
			damage.File = filepath.Base(damage.File)
			page.Damage = append(page.Damage, damage.Error())
		}
		page.Cursor = w.reader.Cursor()
		full = len(page.Records) == limit || len(page.Damage) >= MaxPageRecords || size > maxPageBytes
	}
}

func (w *Walk) isRuledOut(line []byte) bool {
	g := scan.GlanceAt(line)
	return w.rulesOut != nil && g != nil && g.IsWhole() && w.rulesOut(g)
}

// read returns the next record that is selected.
func (w *Walk) read(ctx context.Context) (*scan.Outline, error) {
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
	err = w.space.each(w.query, []any{o.ID}, []any{&reboot}, func() error {
		selected = !w.filter.Running || reboot == nil || stamp(w.filter.Since) < *reboot
		return nil
	})
	return selected, err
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
	_, err := w.space.settle()
	return err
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
