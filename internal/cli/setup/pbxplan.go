package setup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"autoban/internal/input/asteriskconf"
	"autoban/internal/modules"
)

// A PBXPlan is what this host's Asterisk, and a configuration that exists, lack for autoban to hear it.
type PBXPlan struct {
	Steps    []string // in words, for a question; none if nothing is lacking
	HasCalls bool     // the configuration has a [calls] section, on or off

	CannotStop bool          // [calls] is to end calls, and the user may not
	TrustTime  time.Duration // of a configuration that is about to hear its first login from Asterisk

	config   string // the path of the configuration, if it exists
	conf     asteriskconf.Manager
	login    managerLogin
	source   *modules.AMI // the configuration's own way to log in, if it has one
	classes  []string     // of events that the user must get
	country  string       // for a [calls] section that is to be added
	pbxEdits []*fileEdit
	ownEdits []*fileEdit
	applied  []*fileEdit
	reloaded bool
}

// PlanPBX changes nothing. existing is the path of the configuration, or empty if a draft is to follow.
// A country asks for the guard on calls.
func PlanPBX(ctx context.Context, existing, country string) (*PBXPlan, error) {
	if !HasAsterisk(asteriskconf.DefaultDir) {
		return nil, errors.New("found no Asterisk on this host, with its configuration in " + asteriskconf.DefaultDir)
	}
	p := &PBXPlan{country: country, classes: []string{asteriskconf.Security}}
	var err error
	p.conf, err = asteriskconf.ReadManager(os.DirFS("/"), asteriskconf.DefaultDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	p.login.address, err = p.conf.Address()
	if err != nil {
		return nil, err
	}
	if country != "" {
		p.classes = append(p.classes, asteriskconf.Call)
	}
	if existing == "" {
		return p, p.ownUser()
	}
	c, err := modules.Load(existing)
	if err != nil {
		return nil, err
	}
	p.config = c.Origin.Path
	return p, p.complete(ctx, c)
}

func (p *PBXPlan) intend(format string, args ...any) {
	p.Steps = append(p.Steps, fmt.Sprintf(format, args...))
}

// ownUser finds a user that is meant for autoban and will do, or else adds one.
func (p *PBXPlan) ownUser() error {
	for _, u := range p.conf.Users {
		p.login.user, p.login.secret = u.Name, u.Get("secret")
		if ownName.MatchString(u.Name) && p.useUser(u) == nil {
			return nil
		}
	}
	p.login.user, p.login.secret = freeName(p.conf), rand.Text()
	return p.addUser()
}

// configuredUser sees to the user that the configuration names.
func (p *PBXPlan) configuredUser() error {
	p.login.user, p.login.secret = p.source.Client.Username, p.source.Client.Secret
	u := p.conf.User(p.login.user)
	if u == nil && (p.login.secret == "" || asteriskconf.IsExampleSecret(p.login.secret)) {
		return fmt.Errorf("the user %s is not added, since anybody can guess its secret: choose another in autoban's configuration", p.login.user)
	}
	if u == nil {
		return p.addUser()
	}
	if u.Get("secret") != p.login.secret {
		return fmt.Errorf("[%s] in %s has another secret than autoban's configuration: make them the same", u.Name, u.File)
	}
	return p.useUser(u)
}

// complete plans the sections that a configuration lacks. It changes none of its keys.
func (p *PBXPlan) complete(ctx context.Context, c *modules.Config) error {
	before, err := os.ReadFile(p.config)
	if err != nil {
		return err
	}
	text := string(before)
	p.HasCalls = hasSection(text, "calls")
	if p.HasCalls {
		p.country = ""
		p.classes = p.classes[:1]
	}
	p.source = p.localSource(ctx, c, text)
	if p.source != nil && guardsCalls(c, *p.source) {
		p.classes = []string{asteriskconf.Security, asteriskconf.Call}
	}

	var name string
	if p.source != nil {
		_, name, _ = strings.Cut(p.source.Name, ".")
		p.CannotStop = stopsCalls(c, *p.source) && !endsCalls(p.conf.User(p.source.Client.Username))
		err = p.configuredUser()
	} else {
		if !slices.ContainsFunc(c.Sources(), readsAsteriskLog) {
			p.TrustTime = c.Policies[0].TrustTime
		}
		text, name, err = p.addSource(text)
	}
	if err != nil {
		return err
	}
	if p.country != "" {
		text += sectionText(callsSection(p.country, name))
	}
	if text == string(before) {
		return nil
	}
	p.intend("add to %s", p.config)
	p.ownEdits = append(p.ownEdits, &fileEdit{path: p.config, before: string(before), after: text, copyDir: filepath.Dir(p.config)})
	return nil
}

func guardsCalls(c *modules.Config, source modules.AMI) bool {
	return slices.ContainsFunc(modules.All[modules.Calls](c), func(calls modules.Calls) bool { return calls.Source() == source.Name })
}

func stopsCalls(c *modules.Config, source modules.AMI) bool {
	return slices.ContainsFunc(modules.All[modules.Calls](c), func(calls modules.Calls) bool { return calls.Stops && calls.Source() == source.Name })
}

func endsCalls(user *asteriskconf.Section) bool {
	return user != nil && slices.ContainsFunc(user.List("write"), func(class string) bool {
		return class == asteriskconf.Call || class == "all"
	})
}

// localSource returns the section that logs in to this host's Asterisk, or nil.
func (p *PBXPlan) localSource(ctx context.Context, c *modules.Config, text string) *modules.AMI {
	for _, source := range modules.All[modules.AMI](c) {
		// A file with no source tries a login that everybody knows. That one is not to be added.
		isUnasked := source.Name == "ami" && !hasSection(text, "asmanager") && p.conf.User(source.Client.Username) == nil
		isThisPort := source.UsesTLS() || strings.HasSuffix(source.Client.Address, fmt.Sprint(":", p.login.address.Port()))
		if !isUnasked && isThisPort && isThisHost(ctx, source.Client.Address) {
			return &source
		}
	}
	return nil
}

// addSource returns a configuration's text with a section for this host's Asterisk, and the name that it has after asmanager.
func (p *PBXPlan) addSource(text string) (after, name string, err error) {
	if err := p.ownUser(); err != nil {
		return "", "", err
	}
	for _, placeholder := range [][]string{managerToDo, noManager} {
		head, tail, found := strings.Cut(text, sectionText(placeholder))
		if found && endsSection.MatchString(tail) {
			text = head + tail
		}
	}
	// Beside other servers it needs a name, by which [calls] can choose it.
	header := "asmanager"
	for n := 1; hasSection(text, header) || name == "" && namedServer.MatchString(text); n++ {
		name = strings.TrimSuffix(fmt.Sprint("local-", n), "-1")
		header = "asmanager." + name
	}
	file, err := accessOf(p.config)
	if err != nil {
		return "", "", err
	}
	secretLine := "secret = " + quote(p.login.secret)
	if file.isPublic() {
		secretPath := unusedPath(filepath.Join(filepath.Dir(p.config), "asmanager"), ".secret")
		p.ownEdits = append(p.ownEdits, &fileEdit{path: secretPath, after: p.login.secret + "\n", create: new(file.private())})
		secretLine = "secret_file = " + quote(secretPath)
	}
	return text + sectionText(p.login.section(header, secretLine)), name, nil
}

var namedServer = regexp.MustCompile(`(?im)^\s*\[\s*asmanager\.`)

// endsSection matches a text that has no key before its first header.
var endsSection = regexp.MustCompile(`^(\s*[;#].*\n)*\s*(\[|$)`)

func hasSection(text, header string) bool {
	return regexp.MustCompile(`(?im)^\x{feff}?\s*\[\s*` + regexp.QuoteMeta(header) + `\s*\]`).MatchString(text)
}
