package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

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
}

func parseAuditQuery(text string) (q auditQuery, err error) {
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
		default:
			return q, fmt.Errorf("unknown parameter %.40q; hint: use cursor and limit, or id", name)
		}
	}
	return q, nil
}

func (g *Gateway) audit(c *call) (answer, error) {
	q, err := parseAuditQuery(c.URL.RawQuery)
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
	trail := scan.NewReader(c.settings.IMP.Audit.Path, q.cursor)
	defer trail.Close()
	var page Page
	if q.id == "" {
		page, err = readPage(trail, q.limit)
	} else {
		page, err = findRecord(c.Context(), trail, q.id)
	}
	if _, refused := errors.AsType[*problem](err); refused {
		return answer{}, err
	} else if err != nil {
		return answer{}, g.unavailable(err, "the audit trail cannot be read")
	}
	g.log.Info("audited", "client", c.client, "query", c.URL.RawQuery, "records", len(page.Records))
	return jsonAnswer(page)
}

func readPage(trail *scan.Reader, limit int) (Page, error) {
	page := Page{Records: []json.RawMessage{}}
	for size := 0; ; {
		page.Cursor = trail.Cursor()
		entry, err := trail.Next()
		damage, damaged := errors.AsType[*scan.Damage](err)
		switch {
		case err == io.EOF:
			return page, nil
		case err != nil && !damaged:
			return page, err
		case len(page.Records) == limit || len(page.Damage) == maxPageRecords || size > maxPageBytes:
			page.More = true
			return page, nil
		case damaged:
			damage.File = filepath.Base(damage.File)
			page.Damage = append(page.Damage, damage.Error())
		default:
			page.Records, size = append(page.Records, entry.Raw), size+len(entry.Raw)
		}
	}
}

func findRecord(ctx context.Context, trail *scan.Reader, id string) (Page, error) {
	launch := []byte(id[:max(strings.LastIndexByte(id, '-'), 0)])
	trail.Keep = func(line []byte) bool { return bytes.Contains(line, launch) || ctx.Err() != nil }
	for ctx.Err() == nil {
		entry, err := trail.Next()
		if err == io.EOF {
			break
		}
		if _, damaged := errors.AsType[*scan.Damage](err); err != nil && !damaged {
			return Page{}, err
		}
		if entry != nil && entry.UniqueID() == id {
			return Page{Records: []json.RawMessage{entry.Raw}, Cursor: trail.Cursor()}, nil
		}
	}
	if ctx.Err() != nil {
		return Page{}, &problem{http.StatusRequestTimeout, "the caller hung up before the search ended"}
	}
	return Page{}, &problem{http.StatusNotFound, fmt.Sprintf("no record has the id %.200q; hint: it ends in -start, -end or -refuse", id)}
}
