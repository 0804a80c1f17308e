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
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"imp/internal/cli/query"
	"imp/internal/gateway/paging"
	"imp/internal/hint"
	"imp/internal/trail"
	"imp/internal/trail/scan"
)

const defaultPageRecords = 100

// A Page is part of the audit trail.
type Page = paging.Page

type auditQuery struct {
	cursor scan.Cursor
	limit  int
	id     string
	filter trail.Filter
	text   string // of the filters
}

// auditFilters are the parameters that work as the flags of `imp-client audit` do.
var auditFilters = []string{"job", "user", "for", "owner", "host", "command", "cause", "since", "until"}

var localZone = sync.OnceValue(func() *time.Location {
	zone, _ := query.LocalZone() // UTC if TZ means nothing, as for `date`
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
				return q, hint.Add(fmt.Errorf("parameter cursor: %w", err), "pass that of the last page, or none")
			}
		case name == "limit":
			if q.limit, err = strconv.Atoi(value); err != nil || q.limit < 1 || q.limit > paging.MaxRecords {
				return q, fmt.Errorf("parameter limit must be from 1 to %d", paging.MaxRecords)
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
			if err := query.Set(&q.filter, name, value, now); err != nil && strings.Contains(value, " ") {
				return q, hint.Add(fmt.Errorf("parameter %s: %.300v", name, err), "a query spells + as %%2B")
			} else if err != nil {
				return q, fmt.Errorf("parameter %s: %.300v", name, err)
			}
		default:
			err := fmt.Errorf("unknown parameter %.40q", name)
			return q, hint.Add(err, "use cursor, limit, %s and running, or id", strings.Join(auditFilters, ", "))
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
		busy := hint.Add(fmt.Errorf("the gateway is busy with %d readers of the audit trail", maxScans), "try again")
		return answer{}, &problem{http.StatusServiceUnavailable, busy.Error()}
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

func readPage(ctx context.Context, path string, q auditQuery) (page Page, err error) {
	w := pausedWalks.resume(place{path, q.text, q.cursor})
	if w == nil {
		w, err = paging.New(q.filter, path, q.cursor)
	}
	if err == nil {
		page, err = w.Page(ctx, q.limit)
	}
	if err == nil && page.More && q.text != "" {
		pausedWalks.pause(place{path, q.text, page.Cursor}, w)
	} else {
		w.Close()
	}
	return page, err
}

func findRecord(ctx context.Context, path, id string) (Page, error) {
	reader := scan.NewReader(path, scan.Cursor{})
	defer reader.Close()
	launch := []byte(id[:max(strings.LastIndexByte(id, '-'), 0)])
	for ctx.Err() == nil {
		line, err := reader.Line()
		if _, damaged := errors.AsType[*scan.Damage](err); err == io.EOF {
			absent := hint.New(fmt.Sprintf("no record has the id %.200q", id),
				"it ends in -start, -end, -refuse or -stuck")
			return Page{}, &problem{http.StatusNotFound, absent.Error()}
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
