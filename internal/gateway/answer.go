package gateway

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"time"

	"imp/internal/gateway/client"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
	"imp/internal/safetext"
)

type answer struct {
	status      int
	contentType string
	body        []byte
}

// A problem is a refusal in words for the caller.
type problem struct {
	status int
	reason string
}

// hinted returns a problem whose reason ends with the next step.
func hinted(status int, cause, step string) *problem {
	return &problem{status, hint.New(cause, step).Error()}
}

func tryAgain(cause string) *problem {
	return hinted(http.StatusServiceUnavailable, cause, "try again")
}

func (p *problem) Error() string { return p.reason }

// Failure is the body of every answer other than 200.
type Failure struct {
	Error string `json:"error"`
}

func (p *problem) answer() answer {
	a, _ := jsonAnswer(Failure{p.reason}) // a string cannot fail
	a.status = p.status
	return a
}

func jsonAnswer[T Failure | Verdict | Page](value T) (answer, error) {
	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false) // records stay as they are in the file
	err := encoder.Encode(value)
	return answer{http.StatusOK, "application/json", b.Bytes()}, err
}

func (g *Gateway) send(w http.ResponseWriter, r *http.Request, a answer, timeout time.Duration) {
	h := w.Header()
	h["Content-Length"] = []string{strconv.Itoa(len(a.body))}
	if r.Method == http.MethodHead {
		a.body = nil
	}
	h["Content-Type"] = []string{a.contentType}
	h["Content-Digest"] = []string{httpsig.Digest(a.body)}
	h["X-In-Reply-To"] = []string{client.InReplyTo(r.Method, r.RequestURI, r.Header.Get("Authorization"))}
	h["Cache-Control"] = []string{"no-store"}
	h["X-Content-Type-Options"] = []string{"nosniff"}
	switch a.status {
	case http.StatusUnauthorized:
		h.Set("WWW-Authenticate", hmacauth.Scheme)
	case http.StatusServiceUnavailable:
		h.Set("Retry-After", "1")
	}
	now := time.Now()
	if err := g.signer.Sign(&httpsig.Message{Status: a.status, Header: h}, now); err != nil {
		g.log.Error("cannot sign an answer", "reason", err)
		panic(http.ErrAbortHandler) // net/http's way to hang up
	}
	connOf(r).SetWriteDeadline(now.Add(timeout))
	w.WriteHeader(a.status)
	w.Write(a.body)
}

func (g *Gateway) logRefusal(from, client, request string, p *problem) {
	log := g.log
	if client == "" {
		admitted, dropped := g.refusals.admit(time.Now())
		if !admitted {
			return
		}
		if dropped > 0 {
			log = log.With("unlogged-before", dropped)
		}
	}
	log.Warn("refused", "from", from, "client", client, "request", safetext.Cut(request, 200), "status", p.status, "reason", p.reason)
}

// A logThrottle keeps callers who have not authenticated from filling the log.
type logThrottle struct {
	mu             sync.Mutex
	second         int64
	lines, dropped int
}

const refusalsPerSecond = 20

func (t *logThrottle) admit(now time.Time) (admitted bool, dropped int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Unix() != t.second {
		t.second, t.lines = now.Unix(), 0
	}
	if t.lines++; t.lines > refusalsPerSecond {
		t.dropped++
		return false, 0
	}
	dropped, t.dropped = t.dropped, 0
	return true, dropped
}
