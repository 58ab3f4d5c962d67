package notice

import (
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"
	"unicode/utf16"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/template"
)

// A Format is the kind of body that a webhook takes.
type Format string

// The formats.
const (
	JSON     Format = "json"
	Slack    Format = "slack"
	Discord  Format = "discord"
	Teams    Format = "teams"
	Telegram Format = "telegram"
	Ntfy     Format = "ntfy"
)

// Formats are the names of all formats.
var Formats = []string{string(JSON), string(Slack), string(Discord), string(Teams), string(Telegram), string(Ntfy)}

// The room for a message's lines is counted in bytes, which no service's count of characters exceeds.
// It leaves enough for the title, the last line and the markup.
const (
	discordRoom = 1600 // of 2,000
	usualRoom   = 3600 // of 4,096 in Telegram and ntfy; Slack and Teams take more
	maxLine     = 800
)

// inert rewrites all that could end a code block, mention someone, start a URL or call a function of a Teams card.
var inert = strings.NewReplacer("`", `\x60`, "<", `\x3c`, ">", `\x3e`, "&", `\x26`, "{", `\x7b`, "@", "[at]", "://", "[:]//")

// object is a JSON object in a service's own schema.
type object map[string]any

// chatRequest puts the lines, which may quote a client, where the service reads no markup.
func (w Webhook) chatRequest(d digest) request {
	title := titled(d.subject())
	switch w.Format {
	case Slack:
		return jsonRequest(object{"text": fenced(title, d.lines(usualRoom)), "unfurl_links": false, "unfurl_media": false})
	case Discord:
		return jsonRequest(object{"content": fenced(title, d.lines(discordRoom)), "allowed_mentions": object{"parse": []string{}}})
	case Teams:
		return jsonRequest(teamsMessage(title, d.lines(usualRoom)))
	case Telegram:
		text := strings.Join(d.lines(usualRoom), "\n")
		block := object{"type": "pre", "offset": utf16Len(title) + 1, "length": utf16Len(text)}
		return jsonRequest(object{"chat_id": w.Chat, "text": title + "\n" + text, "entities": []object{block}})
	default:
		header := http.Header{"Content-Type": {"text/plain; charset=utf-8"}, "Title": {mime.QEncoding.Encode("utf-8", title)}}
		return request{header, []byte(strings.Join(d.lines(usualRoom), "\n"))}
	}
}

func fenced(title string, lines []string) string {
	return title + "\n```\n" + strings.Join(lines, "\n") + "\n```"
}

func utf16Len(text string) int { return len(utf16.Encode([]rune(text))) }

// teamsMessage uses text runs, because a TextBlock would read Markdown.
func teamsMessage(title string, lines []string) object {
	paragraph := func(text, weight string) object {
		return object{"type": "RichTextBlock", "inlines": []object{{"type": "TextRun", "text": text, "weight": weight}}}
	}
	body := []object{paragraph(title, "bolder")}
	for _, line := range lines {
		body = append(body, paragraph(line, "default"))
	}
	card := object{"$schema": "http://adaptivecards.io/schemas/adaptive-card.json", "type": "AdaptiveCard", "version": "1.2", "body": body}
	return object{"type": "message", "attachments": []object{{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}}}
}

// lines has one line for each notice that fits, the weightiest first, and one that counts the rest.
func (d *digest) lines(room int) []string {
	var parts, accounts, jailings []string
	for _, n := range d.full {
		parts = append(parts, n.headline()+": nobody more is jailed until there is room")
	}
	for _, a := range d.alerts {
		if a.Kind == accountFailing {
			accounts = append(accounts, chatLine(a.Headline, a.Detail, a.Account, ""))
		} else {
			parts = append(parts, chatLine(a.withAddress(), a.Detail, a.Account, a.advice()))
		}
	}
	for _, n := range d.listed {
		cause := strings.Join(strings.Fields(n.Field("source")+" "+n.Field("reason")+" "+n.Field("port")), " ")
		jailings = append(jailings, chatLine(n.headline(), cause, n.Field("account"), n.customerAdvice()))
	}
	lines := slices.Concat(parts, accounts, jailings)
	total := len(lines) + d.jailings - len(d.listed)
	for i, line := range lines {
		room -= len(line) + 1
		if room < 0 {
			lines = lines[:i]
			break
		}
	}
	if more := total - len(lines); more > 0 {
		lines = append(lines, fmt.Sprintf("And %d more: see autoban status, or the log.", more))
	}
	return lines
}

// withAddress returns the headline, and the address if only its field names it.
func (a Alert) withAddress() string {
	if !a.Addr.IsValid() || strings.Contains(a.Headline+a.Detail, addrlist.Format(a.Addr)) {
		return a.Headline
	}
	return a.Headline + " (address " + addrlist.Format(a.Addr) + ")"
}

func chatLine(headline, detail, account, advice string) string {
	line := headline
	if detail != "" {
		line += ": " + template.Plain(detail)
	}
	if account != "" {
		line += ", account " + template.Plain(account)
	}
	if advice != "" {
		line += ". " + advice
	}
	line = inert.Replace(line)
	return strings.ToValidUTF8(line[:min(len(line), maxLine)], "")
}
