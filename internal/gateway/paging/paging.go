// Package paging cuts a trail into the pages of /v1/audit. Gathering fetches the same pages through Flux.
package paging

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"path/filepath"
	"unicode/utf8"

	"imp/internal/hint"
	"imp/internal/trail"
	"imp/internal/trail/scan"
)

const (
	// MaxRecords is the most that a page may be asked to hold.
	MaxRecords = 1000
	maxBytes   = 2 << 20 // a page ends with the record that passes this
)

// A Page is part of a trail, each record as it is in the file.
type Page struct {
	Records []json.RawMessage      `json:"records"`
	Causes  map[string]trail.Cause `json:"causes,omitempty"` // by id, of the launches that end on this page
	Damage  []string               `json:"damage,omitempty"` // what could not be read
	Cursor  scan.Cursor            `json:"cursor"`           // after this page
	More    bool                   `json:"more"`
}

// A Pager gives a walk through a trail in pages.
type Pager struct {
	walk   *trail.Walk
	next   *scan.Outline // the record that showed that there is a further page
	err    error         // or the damage that did
	damage []string      // for the first page
}

// New starts after the cursor.
func New(f trail.Filter, path string, after scan.Cursor) (*Pager, error) {
	walk, err := trail.NewWalk(f, path, after)
	p := &Pager{walk: walk}
	if after == (scan.Cursor{}) {
		for _, stray := range scan.Strays([]string{path}, nil) {
			cause, _ := hint.Split(stray.Cause) // the hint is for the command line
			p.damage = append(p.damage, filepath.Base(stray.File)+": "+cause)
		}
	}
	return p, err
}

// Close releases the files.
func (p *Pager) Close() { p.walk.Close() }

// Page reads on until it is full, so it is short only at the end of the trail.
func (p *Pager) Page(ctx context.Context, limit int) (Page, error) {
	page := Page{Records: []json.RawMessage{}, Causes: map[string]trail.Cause{}, Damage: p.damage}
	p.damage = nil
	for size, full := 0, false; ; {
		o, err := p.next, p.err
		p.next, p.err = nil, nil
		if o == nil && err == nil {
			o, err = p.walk.Next(ctx)
		}
		damage, damaged := errors.AsType[*scan.Damage](err)
		switch {
		case err == io.EOF:
			page.Cursor = p.walk.Cursor()
			return page, nil
		case err != nil && !damaged:
			return page, err
		case full:
			page.More, p.next, p.err = true, o, err
			return page, nil
		case !damaged:
			page.Records, size = append(page.Records, o.Raw), size+len(o.Raw)
			if cause := trail.CauseOf(o); cause != "" {
				page.Causes[o.ID] = cause
			}
			if !utf8.Valid(o.Raw) {
				damage = p.walk.Blame(scan.ErrNotUTF8)
			}
		}
		if damage != nil {
			damage.File = filepath.Base(damage.File)
			page.Damage = append(page.Damage, damage.Error())
		}
		page.Cursor = p.walk.Cursor()
		full = len(page.Records) == limit || len(page.Damage) >= MaxRecords || size > maxBytes
	}
}
