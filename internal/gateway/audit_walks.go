package gateway

import (
	"sync"
	"time"

	"imp/internal/gateway/paging"
	"imp/internal/trail/scan"
)

const (
	maxWalks     = 16
	walkLifetime = 2 * time.Minute
)

// A walk is one client's way through the pages of a query.
type walk struct {
	*paging.Pager
	expiry *time.Timer
}

// A place is where a walk goes on.
type place struct {
	path, filters string
	cursor        scan.Cursor
}

// walks keeps them between pages, because a filter must read ahead.
// Losing one costs only the time to read that again.
type walks struct {
	mu     sync.Mutex
	paused map[place]*walk
}

// resume returns nil if no walk waits there.
func (ws *walks) resume(at place) *paging.Pager {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.paused[at]
	if delete(ws.paused, at); w == nil || !w.expiry.Stop() {
		return nil
	}
	return w.Pager
}

func (ws *walks) pause(at place, paused *paging.Pager) {
	w := &walk{Pager: paused}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.paused == nil {
		ws.paused = map[place]*walk{}
	}
	for other, old := range ws.paused {
		if other == at || len(ws.paused) >= maxWalks {
			if delete(ws.paused, other); old.expiry.Stop() {
				old.Close()
			}
		}
	}
	ws.paused[at] = w
	w.expiry = time.AfterFunc(walkLifetime, func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		if w.Close(); ws.paused[at] == w {
			delete(ws.paused, at)
		}
	})
}
