package connector

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"time"

	"imp/internal/config"
	"imp/internal/gateway/client"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
	"imp/internal/safetext"
)

const (
	firstPause    = 250 * time.Millisecond
	longestPause  = time.Minute
	maxRetryAfter = 24 * time.Hour
)

func (p Profile) components() []string {
	if p == Timeld {
		return []string{"@method", "@authority", "@request-target", "content-type", "content-digest", "x-state-id", "x-imp-check"}
	}
	return []string{"@method", "@authority", "@path", "@query", "content-type", "content-digest", "x-state-id", "x-imp-check"}
}

func (p Profile) digest(body []byte) string {
	if p == Timeld {
		return httpsig.MultihashDigest(body)
	}
	return httpsig.Digest(body)
}

// A refusal is a fault of one record, which no further try would mend.
type refusal struct{ error }

// A deferral is a receiver's answer that asks for, or allows, another try.
type deferral struct {
	error
	after time.Duration
}

// post makes one try, with a fresh signature.
func (c *Connector) post(ctx context.Context, d *Delivery, body []byte) (status int, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.URL.String(), bytes.NewReader(body))
	if err != nil {
		return 0, client.Cause(err)
	}
	request.Header = http.Header{
		"Content-Type":   {c.ContentType},
		"Content-Digest": {c.Profile.digest(body)},
		"X-State-Id":     {d.ID},
		"X-Imp-Check":    {string(d.Check)},
		"User-Agent":     {"imp-gateway/" + config.Version},
	}
	if c.authorization != "" {
		request.Header.Set("Authorization", c.authorization)
	}
	message := httpsig.Message{Method: request.Method, Scheme: c.URL.Scheme, Host: c.URL.Host, Target: c.URL.RequestURI(), Header: request.Header}
	if err := c.signer.Sign(&message, time.Now()); err != nil {
		return 0, err
	}
	response, err := c.client.Do(request)
	if err != nil {
		return 0, client.Cause(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(response.Body, 64<<10)) // the status alone decides
	if status = response.StatusCode; status/100 == 2 {
		return status, nil
	}
	err = fmt.Errorf("the receiver answered %d: %s", status, safetext.Cut(strings.TrimSpace(string(text)), 200))
	switch {
	case status/100 == 3:
		err = hint.Add(fmt.Errorf("the receiver answered %d, and redirects are not followed", status),
			"set url to the final address")
	case refusesForGood(status):
		return status, refusal{err}
	}
	return status, deferral{err, retryAfter(response.Header.Get("Retry-After"), time.Now())}
}

// refusesForGood leaves out the statuses that speak of the receiver or of our
// settings: they would set every record aside.
func refusesForGood(status int) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusProxyAuthRequired,
		http.StatusRequestTimeout, http.StatusMisdirectedRequest, http.StatusTooEarly, http.StatusTooManyRequests:
		return false
	}
	return status/100 == 4
}

// retryAfter reads seconds or a date. Anything else asks for no wait.
func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(max(at.Sub(now), 0), maxRetryAfter)
	}
	return 0
}

// pauseAfter is the wait after some failures in a row, the last being err. The
// jitter keeps a cluster's gateways from returning to a receiver together.
func pauseAfter(failures int, err error) time.Duration {
	pause := min(firstPause<<min(failures-1, 16), longestPause)
	asked, _ := errors.AsType[deferral](err)
	return max(pause-rand.N(pause/4), asked.after)
}
