package notices_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode/utf16"

	"autoban/tests/rig"
)

// A chatService is how one service answers, by its documentation.
type chatService struct {
	limit              int // on the text in UTF-16 units, or on the body in bytes
	inBytes            bool
	success            answer
	invalid, gone      answer
	throttled          answer
	retryAfterInHeader bool
}

type answer struct {
	status int
	body   string
}

const (
	chatSecret = "123456:s3cret-T0ken"
	chatWait   = 2 * time.Second
)

var chatServices = map[string]chatService{
	"json": {
		limit: 1 << 20, inBytes: true, success: answer{200, ""}, invalid: answer{400, ""},
		gone: answer{404, "<pre>Cannot POST /bot" + chatSecret + "/send</pre>"}, throttled: answer{429, ""}, retryAfterInHeader: true,
	},
	"slack": {
		limit: 40000, success: answer{200, "ok"}, invalid: answer{400, "invalid_payload"},
		gone: answer{404, "no_service"}, throttled: answer{429, "rate_limited"}, retryAfterInHeader: true,
	},
	"discord": {
		limit: 2000, success: answer{204, ""}, invalid: answer{400, `{"content": ["Must be 2000 or fewer in length."]}`},
		gone:      answer{404, `{"message": "Unknown Webhook", "code": 10015}`},
		throttled: answer{429, `{"message": "You are being rate limited.", "retry_after": 2.0, "global": false}`},
	},
	"teams": {
		limit: 28000, inBytes: true, success: answer{202, ""}, invalid: answer{413, ""},
		gone:      answer{401, `{"error":{"code":"AuthorizationFailed"}}`},
		throttled: answer{200, "Microsoft Teams endpoint returned HTTP error 429 with ContextId tcid=0"},
	},
	"telegram": {
		limit: 4096, success: answer{200, `{"ok":true}`},
		invalid:   answer{400, `{"ok":false,"error_code":400,"description":"Bad Request: message is too long"}`},
		gone:      answer{400, `{"ok":false,"error_code":400,"description":"Bad Request: chat not found"}`},
		throttled: answer{429, `{"ok":false,"error_code":429,"description":"Too Many Requests: retry after 2","parameters":{"retry_after":2}}`},
	},
	"ntfy": {
		limit: 4096, inBytes: true, success: answer{200, `{"event":"message"}`},
		invalid:   answer{400, `{"code":40014,"http":400,"error":"invalid request: attachments not allowed"}`},
		gone:      answer{403, `{"code":40301,"http":403,"error":"forbidden"}`},
		throttled: answer{429, `{"code":42901,"http":429,"error":"limit reached: too many requests"}`},
	},
}

// A chatMessage is what a reader would see.
type chatMessage struct {
	text   string
	markup string // the part of the text in which the service looks for markup and mentions
}

// A chatServer stands in for a service on a node's loopback.
type chatServer struct {
	chatService
	format, host string

	mu        sync.Mutex // guards the rest
	taken     []chatMessage
	throttles int       // how many more times it will say to wait
	notBefore time.Time // the end of that wait
	tooEarly  int
	revoked   bool
}

func newChatServer(n *rig.Node, format string) *chatServer {
	listener := n.Listen("tcp", "127.0.0.1:0")
	s := &chatServer{chatService: chatServices[format], format: format, host: listener.Addr().String()}
	go func() { _ = http.Serve(listener, s) }()
	return s
}

// keys are those of a policy that posts here.
func (s *chatServer) keys() string {
	keys := fmt.Sprintf("webhook = http://%s/bot%s/send\nwebhook_format = %s", s.host, chatSecret, s.format)
	if s.format == "telegram" {
		keys += "\nwebhook_chat = -1001234"
	}
	return keys
}

func (s *chatServer) with(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *chatServer) messages() (taken []chatMessage) {
	s.with(func() { taken = s.taken })
	return taken
}

// await returns the first message that holds a text.
func (s *chatServer) await(n *rig.Node, text string) (found chatMessage) {
	n.T.Helper()
	rig.Eventually(n.T, s.format+" has a message with "+text, func() bool {
		for _, found = range s.messages() {
			if strings.Contains(found.text, text) {
				return true
			}
		}
		return false
	})
	return found
}

func (s *chatServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	message, valid := s.read(r.Header, body)
	size := len(utf16.Encode([]rune(message.text)))
	if s.inBytes {
		size = len(body)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.success
	switch {
	case s.revoked:
		a = s.gone
	case time.Now().Before(s.notBefore):
		s.tooEarly++
		a = s.throttled
	case s.throttles > 0:
		s.throttles--
		s.notBefore = time.Now().Add(chatWait)
		a = s.throttled
	case !valid || size > s.limit:
		a = s.invalid
	default:
		s.taken = append(s.taken, message)
	}
	if a == s.throttled && s.retryAfterInHeader {
		w.Header().Set("Retry-After", fmt.Sprint(chatWait.Seconds()))
	}
	w.WriteHeader(a.status)
	fmt.Fprint(w, a.body)
}

func (s *chatServer) read(header http.Header, body []byte) (m chatMessage, valid bool) {
	if s.format == "ntfy" {
		return chatMessage{text: header.Get("Title") + "\n" + string(body)}, header.Get("X-Markdown") == ""
	}
	var b struct {
		Text, Content, Type string
		Chat                string                    `json:"chat_id"`
		Mentions            *struct{ Parse []string } `json:"allowed_mentions"`
		Entities            []struct {
			Type           string
			Offset, Length int
		}
		Attachments []struct {
			ContentType string
			Content     struct {
				Body []struct{ Inlines []struct{ Text string } }
			}
		}
	}
	if json.Unmarshal(body, &b) != nil || header.Get("Content-Type") != "application/json" {
		return m, false
	}
	switch s.format {
	case "slack":
		return chatMessage{b.Text, outsideCode(b.Text)}, b.Text != ""
	case "discord":
		m = chatMessage{b.Content, outsideCode(b.Content)}
		if b.Mentions == nil || len(b.Mentions.Parse) > 0 {
			m.markup = b.Content
		}
		return m, b.Content != ""
	case "telegram":
		units := utf16.Encode([]rune(b.Text))
		for _, e := range b.Entities {
			if e.Type != "pre" || e.Offset+e.Length > len(units) {
				return m, false
			}
			clear(units[e.Offset:][:e.Length])
		}
		return chatMessage{b.Text, string(utf16.Decode(units))}, b.Chat == "-1001234"
	case "teams":
		if b.Type != "message" || len(b.Attachments) != 1 {
			return m, false
		}
		for _, block := range b.Attachments[0].Content.Body {
			for _, run := range block.Inlines {
				m.text += run.Text + "\n"
			}
		}
		return m, b.Attachments[0].ContentType == "application/vnd.microsoft.card.adaptive"
	}
	return chatMessage{text: string(body)}, true
}

func outsideCode(text string) (outside string) {
	for i, piece := range strings.Split(text, "```") {
		if i%2 == 0 {
			outside += piece
		}
	}
	return outside
}
