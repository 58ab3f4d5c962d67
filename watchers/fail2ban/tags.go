package fail2ban

import (
	"regexp"
	"strings"
)

// The groups are in the order of fail2ban's, so that numbered references to later groups keep their meaning.
const (
	hextet  = `[0-9A-Fa-f]{1,4}`
	hextets = `(?:` + hextet + `(?::` + hextet + `)*)?`

	ip4Syntax    = `(?:::[Ff]{4}:)?(?P<ip4>\d{1,3}\.\d{1,3}\.\d{1,3}\.\d{1,3})`
	ip6Syntax    = `(?P<ip6>` + hextet + `(?::` + hextet + `){7}|` + hextets + `::` + hextets + `)`
	ipSyntax     = `(?:` + ip4Syntax + `|` + ip6Syntax + `)`
	addrSyntax   = `\[?` + ipSyntax + `\]?`
	nameText     = `[\w.^-]*\w`
	nameSyntax   = `(?P<dns>` + nameText + `)`
	cidrSyntax   = `(?P<cidr>\d+)`
	subnetSyntax = `\[?` + ipSyntax + `(?:/` + cidrSyntax + `)?\]?`
)

var tagSyntaxes = map[string]string{
	"IP4": ip4Syntax, "IP6": ip6Syntax, "ADDR": addrSyntax, "DNS": nameSyntax, "CIDR": cidrSyntax, "SUBNET": subnetSyntax,
	"HOST":      `(?:` + addrSyntax + `|(?P<hostname>` + nameText + `))`,
	"SKIPLINES": `\n(?P<skiplines>(?:.*\n)*?)`,
	"F-ID/":     `(?P<fid>\S+)`,
	"F-PORT/":   `(?P<fport>\w+)`,
}

var fieldTag = regexp.MustCompile(`(?:\(\?P)?</?[\w-]+/?>`)

// expandTags turns <HOST>, <F-USER> and their like into groups.
func expandTags(text string, noNames bool) string {
	return fieldTag.ReplaceAllStringFunc(text, func(tag string) string {
		name := tag[1 : len(tag)-1]
		if name == "HOST" && noNames {
			name = "ADDR"
		}
		field, isField := strings.CutPrefix(name, "F-")
		field, isWhole := strings.CutSuffix(field, "/")
		switch {
		case tagSyntaxes[name] != "":
			return tagSyntaxes[name]
		case isField && isWhole && tagSyntaxes[field] != "":
			return tagSyntaxes[field]
		case isField && field == "ID":
			return "(?P<fid>"
		case isField && !isWhole:
			return "(?P<" + strings.ToLower(field) + ">"
		case strings.HasPrefix(name, "/F-"):
			return ")"
		}
		return tag
	})
}
