package gateway

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"imp/internal/trail"
	"imp/internal/trail/scan"
)

const (
	defaultPageRecords = 100
	maxPageRecords     = 1000
	maxPageBytes       = 2 << 20 // a page ends with the record that passes this
)

// A Page is part of the audit trail, each record as it is in the file.
type Page struct {
	Records []json.RawMessage `json:"records"`
	Damage  []string          `json:"damage,omitempty"` // what could not be read
	Cursor  scan.Cursor       `json:"cursor"`           // after this page
	More    bool              `json:"more"`
}

type auditQuery struct {
	cursor scan.Cursor
	limit  int
	id     string
	filter trail.Filter
	text   string // of the filters
}

// auditFilters are the parameters that work as the flags of `imp-client audit` do.
var auditFilters = []string{"job", "user", "for", "owner", "host", "command", "since", "until"}

var localZone = sync.OnceValue(func() *time.Location {
	zone, _ := trail.LocalZone() // UTC if TZ means nothing, as for `date`
	return zone
})

// pausedWalks are by the trail's path, so gateways may share them.
var pausedWalks walks

func parseAuditQuery(text string, now time.Time) (q auditQuery, err error) {
	values, err := url.ParseQuery(text)
	if err != nil {
		return q, errors.New("the query is malformed")
	}
	q.limit = defaultPageRecords
	for name, list := range values {
		switch value := list[0]; {
		case len(list) > 1:
			return q, fmt.Errorf("parameter %.40q is repeated", name)
		case name == "cursor":
			if q.cursor, err = scan.ParseCursor(value); err != nil {
				return q, fmt.Errorf("parameter cursor: %w; hint: pass that of the last page, or none", err)
			}
		case name == "limit":
			if q.limit, err = strconv.Atoi(value); err != nil || q.limit < 1 || q.limit > maxPageRecords {
				return q, fmt.Errorf("parameter limit must be from 1 to %d", maxPageRecords)
			}
		case name == "id":
			if q.id = value; value == "" || len(values) > 1 {
				return q, errors.New("parameter id takes a delivery's X-State-ID, and goes with no other parameter")
			}
		case name == "running":
			if q.filter.Running, err = strconv.ParseBool(cmp.Or(value, "true")); err != nil {
				return q, errors.New("parameter running must be true or false")
			}
		case slices.Contains(auditFilters, name):
			if err := q.filter.Set(name, value, now); err != nil && strings.Contains(value, " ") {
				return q, fmt.Errorf("parameter %s: %.300v; hint: a query spells + as %%2B", name, err)
			} else if err != nil {
				return q, fmt.Errorf("parameter %s: %.300v", name, err)
			}
		default:
			return q, fmt.Errorf("unknown parameter %.40q; hint: use cursor, limit, %s and running, or id", name, strings.Join(auditFilters, ", "))
		}
	}
	values.Del("cursor")
	values.Del("limit")
	if q.text = values.Encode(); !q.filter.Finish(now) {
		return q, errors.New("parameter since is not before until")
	}
	return q, nil
}

func (g *Gateway) audit(c *call) (answer, error) {
	q, err := parseAuditQuery(c.URL.RawQuery, time.Now().In(localZone()))
	if err != nil {
		return answer{}, &problem{http.StatusBadRequest, err.Error()}
	}
	if c.settings.IMP.Audit.Path == "" {
		return answer{}, &problem{http.StatusNotFound, errNoTrail.Error()}
	}
	if !acquire(g.scans) {
		return answer{}, &problem{http.StatusServiceUnavailable, fmt.Sprintf("the gateway is busy with %d readers of the audit trail; hint: try again", maxScans)}
	}
	defer release(g.scans)
	var page Page
	if q.id == "" {
		page, err = readPage(c.Context(), c.settings.IMP.Audit.Path, q)
	} else {
		page, err = findRecord(c.Context(), c.settings.IMP.Audit.Path, q.id)
	}
	if _, refused := errors.AsType[*problem](err); refused {
		return answer{}, err
	} else if c.Context().Err() != nil {
		return answer{}, &problem{http.StatusRequestTimeout, "the caller hung up before the search ended"}
	} else if err != nil {
		return answer{}, g.unavailable(err, "the audit trail cannot be read")
	}
	g.log.Info("audited", "client", c.client, "query", c.URL.RawQuery, "records", len(page.Records))
	return jsonAnswer(page)
}

// readPage reads on until the page is full, so a page is short only at the end of
// the trail, however few records pass the filter.
func readPage(ctx context.Context, path string, q auditQuery) (Page, error) {
	page := Page{Records: []json.RawMessage{}}
	w := pausedWalks.resume(place{path, q.text, q.cursor})
	if w == nil {
		w = &walk{sieve: trail.NewSieve(q.filter, path), reader: scan.NewReader(path, q.cursor)}
	}
	if q.cursor == (scan.Cursor{}) {
		for _, stray := range scan.Strays([]string{path}, nil) {
			cause, _, _ := strings.Cut(stray.Cause.Error(), "; hint") // which is for the command line
			page.Damage = append(page.Damage, filepath.Base(stray.File)+": "+cause)
		}
	}
	err := w.sieve.CatchUp(ctx)
	if err == nil {
		err = page.fill(ctx, w, q.limit)
	}
	if err == nil && page.More && q.filter.HasTime() {
		pausedWalks.pause(place{path, q.text, page.Cursor}, w)
	} else {
		w.close()
	}
	return page, err
}

func (page *Page) fill(ctx context.Context, w *walk, limit int) error {
	var record scan.Outline
	for size, full := 0, false; ctx.Err() == nil; {
		line, err := w.line, w.err
		if w.line, w.err = nil, nil; line == nil && err == nil {
			line, err = w.reader.Line()
		}
		if err == nil {
			if err = record.Read(line); err != nil {
				err = w.reader.Blame(err)
			} else if !w.sieve.Passes(&record) {
				continue
			}
		}
		damage, damaged := errors.AsType[*scan.Damage](err)
		switch {
		case err == io.EOF:
			page.Cursor = w.reader.Cursor()
			return nil
		case err != nil && !damaged:
			return err
		case full:
			page.More, w.line, w.err = true, line, err
			return nil
		case !damaged:
			page.Records, size = append(page.Records, bytes.Clone(line)), size+len(line)
			if !utf8.Valid(line) {
				damage = w.reader.Blame(scan.ErrNotUTF8)
			}
		}
		if damage != nil {
			damage.File = filepath.Base(damage.File)
			page.Damage = append(page.Damage, damage.Error())
		}
		page.Cursor = w.reader.Cursor()
		full = len(page.Records) == limit || len(page.Damage) >= maxPageRecords || size > maxPageBytes
	}
	return ctx.Err()
}

func findRecord(ctx context.Context, path, id string) (Page, error) {
	reader := scan.NewReader(path, scan.Cursor{})
	defer reader.Close()
	launch := []byte(id[:max(strings.LastIndexByte(id, '-'), 0)])
	for ctx.Err() == nil {
		line, err := reader.Line()
		if _, damaged := errors.AsType[*scan.Damage](err); err == io.EOF {
			return Page{}, &problem{http.StatusNotFound, fmt.Sprintf("no record has the id %.200q; hint: it ends in -start, -end, -refuse or -stuck", id)}
		} else if err != nil && !damaged {
			return Page{}, err
		}
		if !bytes.Contains(line, launch) {
			continue
		}
		if entry, err := scan.Parse(line); err == nil && entry.UniqueID() == id {
			return Page{Records: []json.RawMessage{entry.Raw}, Cursor: reader.Cursor()}, nil
		}
	}
	return Page{}, ctx.Err()
}
