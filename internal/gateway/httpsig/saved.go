package httpsig

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"imp/internal/hint"
)

const maxSavedHeader = 256 << 10

var (
	statusLine  = regexp.MustCompile(`^HTTP/[0-9.]+ ([1-9][0-9][0-9])( .*)?$`)
	requestLine = regexp.MustCompile(`^([A-Z]+) (\S+)( HTTP/[0-9.]+)?$`)
)

// ParseMessage reads a message as captured from the wire, saved by curl -i or
// printed in a log: lines may end in LF, the request line may lack its version,
// and blank lines may follow the body. A request's Scheme is taken to be https.
func ParseMessage(data []byte) (*Message, error) {
	rest := bytes.TrimPrefix(data, []byte("\ufeff"))
	for {
		rest = bytes.TrimLeft(rest, "\r\n")
		head := bytes.NewReader(rest[:min(len(rest), maxSavedHeader)])
		buffer := bufio.NewReader(head)
		m, err := parseHead(textproto.NewReader(buffer))
		if err != nil {
			return nil, err
		}
		rest = rest[int(head.Size())-head.Len()-buffer.Buffered():]
		if m.Status != http.StatusContinue {
			return m, m.setBody(rest)
		}
	}
}

func parseHead(r *textproto.Reader) (*Message, error) {
	first, _ := r.ReadLine()
	var m Message
	if match := statusLine.FindStringSubmatch(first); match != nil {
		m.Status, _ = strconv.Atoi(match[1])
	} else if match := requestLine.FindStringSubmatch(first); match != nil {
		m.Method, m.Scheme, m.Target = match[1], "https", match[2]
	} else {
		return nil, hint.New("not an HTTP message: the first line is no request line or status line",
			"save it with its headers, in UTF-8")
	}
	header, err := r.ReadMIMEHeader()
	if err != nil && err != io.EOF {
		return nil, fmt.Errorf("not an HTTP message: %.100s", err)
	}
	m.Header, m.Host = http.Header(header), header.Get("Host")
	if len(header["Host"]) > 1 {
		return nil, errors.New("the message has more than one Host")
	}
	if u, err := url.Parse(m.Target); err == nil && u.Scheme != "" && u.Host != "" {
		_, rest, _ := strings.Cut(m.Target, "://") // u.RequestURI could spell the path otherwise
		target := rest[strings.IndexAny(rest+"/", "/?"):]
		m.Scheme, m.Host, m.Target = u.Scheme, u.Host, "/"+strings.TrimPrefix(target, "/")
	}
	return &m, nil
}

func (m *Message) setBody(rest []byte) error {
	m.Body = rest
	var extra []byte
	if strings.EqualFold(m.Header.Get("Transfer-Encoding"), "chunked") {
		chunks := bufio.NewReader(bytes.NewReader(rest))
		// curl keeps the header but saves the body decoded.
		if body, err := io.ReadAll(httputil.NewChunkedReader(chunks)); err == nil {
			m.Body = body
			extra, _ = io.ReadAll(chunks)
		}
	} else if text := m.Header.Get("Content-Length"); text != "" {
		length, err := strconv.ParseUint(text, 10, 31)
		if err != nil || int(length) > len(rest) {
			return fmt.Errorf("the body has %d bytes, but Content-Length is %.20q", len(rest), text)
		}
		m.Body, extra = rest[:length], rest[length:]
	}
	if len(bytes.Trim(extra, "\r\n")) > 0 {
		return fmt.Errorf("%d bytes follow the end of the message", len(extra))
	}
	return nil
}

// SavedResponse returns a response in a form that ParseMessage reads.
func (m *Message) SavedResponse() []byte {
	b := bytes.NewBufferString(fmt.Sprintf("HTTP/1.1 %d %s\r\n", m.Status, http.StatusText(m.Status)))
	m.Header.Write(b)
	b.WriteString("\r\n")
	return append(b.Bytes(), m.Body...)
}
