package gateway

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"time"

	"imp/internal/gateway/httpsig"
	tb "imp/test/testbed"
)

// A post is one request that a receiver got, with its signature verified.
type post struct {
	*httpsig.Message
	signature *httpsig.Signature
	id        string
	at        time.Time
}

type receiver struct {
	*httptest.Server
	site  *site
	mu    sync.Mutex
	posts []post
}

// newReceiver prepares one that answers 200, unless answer writes something else.
func (s *site) newReceiver(answer func(http.ResponseWriter, post)) *receiver {
	r := &receiver{site: s}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return // the gateway was killed
		}
		m := &httpsig.Message{Method: request.Method, Scheme: "http", Host: request.Host, Target: request.RequestURI, Header: request.Header, Body: body}
		p := post{Message: m, id: m.Header.Get("X-State-ID"), at: time.Now()}
		if p.signature, err = httpsig.Verify(m, s.key); err != nil {
			s.t.Errorf("%s: %v", p.id, err)
		}
		r.mu.Lock()
		r.posts = append(r.posts, p)
		r.mu.Unlock()
		if answer != nil {
			answer(w, p)
		}
	}))
	s.t.Cleanup(r.Close)
	return r
}

func (s *site) startReceiver(answer func(http.ResponseWriter, post)) *receiver {
	r := s.newReceiver(answer)
	r.Start()
	return r
}

func (r *receiver) table(name string) string {
	return fmt.Sprintf("\n[connector.%s]\nurl = \"%s/v1/jobs?site=a%%20b\"\n", name, r.URL)
}

func (r *receiver) received() []post {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.posts)
}

func (r *receiver) await(count int) []post {
	r.site.t.Helper()
	tb.Eventually(r.site.t, fmt.Sprint(count, " records have come"), func() bool { return len(r.received()) >= count })
	return r.received()
}

func ids(posts []post) (list []string) {
	for _, p := range posts {
		list = append(list, p.id)
	}
	return list
}
