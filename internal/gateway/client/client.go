// Package client makes the calls that leave this host: a signed call to a
// gateway, whose answer must be that gateway's and to that call, and the
// connections of connectors. Beyond loopback each uses TLS, and validates the server.
package client

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
)

const maxAnswer = 16 << 20

// A Client is one caller of one gateway.
type Client struct {
	HTTP   *http.Client     // from NewHTTP
	Signer *hmacauth.Signer // nil for the open routes
	Key    *httpsig.PublicKey
	Header http.Header // added to each request
}

// Call returns an answer of any status, but only one that has passed the checks.
func (c Client) Call(method, address string, body []byte) (*httpsig.Message, error) {
	u, err := ParseURL(address)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequest(method, u.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.Header != nil {
		request.Header, request.Host = c.Header.Clone(), cmp.Or(c.Header.Get("Host"), request.Host)
	}
	if len(body) > 0 && request.Header.Get("Content-Type") == "" {
		request.Header.Set("Content-Type", "application/json")
	}
	if c.Signer != nil {
		if err := c.Signer.Sign(request, body, time.Now()); err != nil {
			return nil, err
		}
	}
	response, err := c.HTTP.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", u.Host, Cause(err))
	}
	defer response.Body.Close()
	answer := &httpsig.Message{Status: response.StatusCode, Header: response.Header}
	if answer.Body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswer+1)); err != nil {
		return nil, fmt.Errorf("reading the answer: %w", err)
	}
	if err := c.check(request, answer); err != nil {
		return nil, fmt.Errorf("an answer of status %d cannot be trusted: %w", answer.Status, err)
	}
	return answer, nil
}

func (c Client) check(request *http.Request, answer *httpsig.Message) error {
	if len(answer.Body) > maxAnswer {
		return errors.New("it is larger than the limit of 16 MiB")
	}
	signature, err := httpsig.Verify(answer, c.Key)
	if err != nil {
		return err
	}
	for _, name := range AnswerComponents {
		if !slices.Contains(signature.Covered, name) {
			return fmt.Errorf("its signature does not cover %s", name)
		}
	}
	if answer.Header.Get("X-In-Reply-To") != InReplyTo(request.Method, request.URL.RequestURI(), request.Header.Get("Authorization")) {
		return errors.New("it is the answer to another request")
	}
	// A refusal passes at any age: it may be the very one that reports a wrong clock.
	if age := time.Since(signature.Created); answer.Status == http.StatusOK && age.Abs() > maxAge {
		return hint.Add(fmt.Errorf("it was signed at %s", signature.Created.Format(time.RFC3339)), "compare the clocks")
	}
	return nil
}

// maxAge is the widest skew that a gateway can be set to accept.
const maxAge = time.Hour

// Failure returns the reason in an answer other than 200, or nil.
func Failure(answer *httpsig.Message) error {
	if answer.Status == http.StatusOK {
		return nil
	}
	var failure struct{ Error string }
	json.Unmarshal(answer.Body, &failure) // without a reason, the status speaks
	return fmt.Errorf("the gateway answered %d: %s", answer.Status, cmp.Or(failure.Error, http.StatusText(answer.Status)))
}

// AnswerComponents are what the signature of every answer covers.
var AnswerComponents = []string{"@status", "content-type", "content-digest", "x-in-reply-to"}

// InReplyTo is the value of X-In-Reply-To, which ties an answer to its request.
// Unlike RFC 9421's ";req", it leaves a saved answer verifiable on its own, and
// free of the caller's Authorization.
func InReplyTo(method, target, authorization string) string {
	return httpsig.Digest([]byte(method + " " + target + "\n" + authorization))
}
