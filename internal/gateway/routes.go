package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"imp/internal/gateway/hmacauth"
)

// A call is one request on its way through the gateway.
type call struct {
	*http.Request
	settings *Settings
	client   string // the authenticated identity
	body     []byte
	held     int64 // bytes counted in Gateway.bodyBytes
	drained  bool  // the body has been read to its end
}

type route struct {
	method string
	role   Role // empty for an open route
	handle func(*Gateway, *call) (answer, error)
}

var routes = map[string]route{
	"/v1/verify": {http.MethodPost, RoleVerify, (*Gateway).verify},
	"/v1/audit":  {http.MethodGet, RoleAudit, (*Gateway).audit},
	"/publicKey": {http.MethodGet, "", (*Gateway).publicKey},
	"/healthz":   {http.MethodGet, "", (*Gateway).health},
}

func (g *Gateway) publicKey(c *call) (answer, error) {
	return answer{http.StatusOK, "application/x-pem-file", c.settings.Key.Public.PEM()}, nil
}

func (g *Gateway) health(*call) (answer, error) {
	return answer{http.StatusOK, "application/json", []byte(`{"status":"ok"}` + "\n")}, nil
}

// ServeHTTP needs the connections that Serve makes.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conn := connOf(r)
	conn.handled.Store(true)
	c := &call{Request: r, settings: g.settings.Load(), drained: r.ContentLength == 0}
	defer func() { g.bodyBytes.Add(-c.held) }()
	a, err := g.dispatch(w.Header(), c)
	if err != nil {
		p, ok := errors.AsType[*problem](err)
		if !ok {
			g.log.Error("failed", "client", c.client, "reason", err)
			p = &problem{http.StatusInternalServerError, "the gateway failed; its log has the cause"}
		}
		g.logRefusal(r.RemoteAddr, c.client, r.Method+" "+r.RequestURI, p)
		a = p.answer()
	}
	if !c.drained || conn.surplus {
		w.Header().Set("Connection", "close") // or net/http would wait for the body before it answers
	}
	g.send(w, r, a, c.settings.Limits.Timeout)
}

func (g *Gateway) dispatch(reply http.Header, c *call) (answer, error) {
	s := c.settings
	route, found := routes[c.URL.Path]
	switch {
	case connOf(c.Request).surplus:
		return answer{}, busy("connections", s.Limits.Connections)
	case headerSize(c.Request) > s.Limits.HeaderSize:
		return answer{}, &problem{http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the headers are larger than limits.header-size, %d bytes", s.Limits.HeaderSize)}
	case !found:
		return answer{}, hinted(http.StatusNotFound, "no such route",
			"the routes are /v1/verify, /v1/audit, /publicKey and /healthz")
	case c.Method != route.method && (c.Method != http.MethodHead || route.role != ""):
		reply.Set("Allow", route.method)
		return answer{}, &problem{http.StatusMethodNotAllowed, "this route takes " + route.method}
	case route.role == "":
		return route.handle(g, c)
	}
	if err := g.authenticate(c); err != nil {
		return answer{}, err
	}
	if !slices.Contains(s.Roles[route.role], c.client) {
		return answer{}, &problem{http.StatusForbidden, fmt.Sprintf("client %q lacks the role %s", c.client, route.role)}
	}
	// Only now, so that neither strangers nor slow senders hold a place.
	if !acquire(g.work) {
		return answer{}, busy("requests", int64(cap(g.work)))
	}
	defer release(g.work)
	return route.handle(g, c)
}

func (g *Gateway) authenticate(c *call) (err error) {
	verifier := hmacauth.Verifier{Keys: c.settings.Clients, Skew: c.settings.Skew, Headers: c.settings.SignedHeaders}
	c.client, c.body, err = verifier.Verify(c.Request, time.Now(), func() ([]byte, error) { return g.readBody(c) })
	if refusal, ok := errors.AsType[*hmacauth.Refusal](err); ok {
		return &problem{refusal.Status, refusal.Reason}
	}
	return err
}
