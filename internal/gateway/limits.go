package gateway

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
)

func acquire(places chan struct{}) bool {
	select {
	case places <- struct{}{}:
		return true
	default:
		return false
	}
}

func release(places chan struct{}) { <-places }

func busy(key string, limit int64) *problem {
	return tryAgain(fmt.Sprintf("the gateway is busy: limits.%s is %d", key, limit))
}

func (l Limits) tooSlow() *problem {
	return &problem{http.StatusRequestTimeout, fmt.Sprintf("the request took longer to arrive than limits.timeout, %.0f s", l.Timeout.Seconds())}
}

func (l Limits) tooLarge() *problem {
	return &problem{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than limits.body-size, %d bytes", l.BodySize)}
}

// headerSize holds requests to the limit itself, where net/http allows 4 KiB more.
func headerSize(r *http.Request) int {
	size := len(r.RequestURI) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value) + len(": \r\n")
		}
	}
	return size
}

// readBody takes memory as bytes arrive, not as Content-Length promises them.
// The first 16 KiB are free, so that large bodies cannot shut out small ones.
func (g *Gateway) readBody(c *call) ([]byte, error) {
	const free = 16 << 10
	limits, size := c.settings.Limits, c.ContentLength
	if size > limits.BodySize {
		return nil, limits.tooLarge()
	} else if size < 0 {
		size = limits.BodySize
	}
	body := make([]byte, 0, min(size+1, free))
	for {
		n, err := c.Body.Read(body[len(body):cap(body)])
		switch body = body[:len(body)+n]; {
		case int64(len(body)) > limits.BodySize:
			return nil, limits.tooLarge()
		case err == io.EOF:
			c.drained = true
			return body, nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, limits.tooSlow()
		case err != nil:
			return nil, &problem{http.StatusBadRequest, "the body is cut short or badly chunked"}
		case len(body) == cap(body):
			more := min(int64(len(body)), size+1-int64(len(body)))
			if c.held += more; g.bodyBytes.Add(more) > bodiesInMemory*limits.BodySize {
				return nil, tryAgain("the gateway is busy with other large bodies")
			}
			body = append(make([]byte, 0, int64(len(body))+more), body...)
		}
	}
}
