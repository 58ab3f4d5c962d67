package feed

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"autoban/internal/base/addrlist"
)

const (
	firstID     = "100"
	entryLife   = 7 * 24 * time.Hour
	maxPageSize = 1 << 20

	// APIBAN allows 11 requests in 2 minutes.
	pagesAtOnce = 10
	pageWindow  = 2 * time.Minute
)

// A page is one of APIBAN's answers. Addresses is an array, or a message in a string.
type page struct {
	Addresses json.RawMessage `json:"ipaddress"`
	ID        string          `json:"ID"`
}

// fetchPages drops the entries that have aged out, and adds the pages after the last ID.
func (f *fetcher) fetchPages(ctx context.Context, old snapshot) (snapshot, error) {
	c := old
	c.Parts = slices.DeleteFunc(slices.Clone(old.Parts), func(p part) bool { return time.Until(p.Until) <= 0 })
	if len(f.requests) >= pagesAtOnce {
		return c, errors.New("APIBAN's rate limit is reached: try again in 2 minutes")
	}
	for range pagesAtOnce - len(f.requests) {
		f.requests = append(f.requests, time.Now())
		id := cmp.Or(c.LastID, firstID)
		answer, err := f.askPage(ctx, id)
		if err != nil {
			return c, err
		} else if answer.ID == "none" {
			c.LastID = id
			return c, nil
		} else if err := c.addPage(answer); err != nil {
			return c, err
		} else if answer.ID == id {
			return c, nil
		}
	}
	f.unfinished = true
	return c, nil
}

func (f *fetcher) askPage(ctx context.Context, id string) (page, error) {
	question, _ := json.Marshal(map[string]string{"set": "sip", "id": id})
	reply, err := f.ask(ctx, http.MethodPost, f.URL, http.Header{"Content-Type": {"application/json"}}, bytes.NewReader(question))
	if err != nil {
		return page{}, err
	}
	defer reply.Body.Close()
	var answer page
	err = json.NewDecoder(io.LimitReader(reply.Body, maxPageSize)).Decode(&answer)
	switch {
	case reply.StatusCode == http.StatusBadRequest && answer.ID == "none" && bytes.Contains(answer.Addresses, []byte("no new bans")):
		return answer, nil
	case reply.StatusCode != http.StatusOK:
		return page{}, f.refusal(reply)
	case answer.ID == "unauthorized":
		return page{}, errors.New("APIBAN refused the key, or its rate limit is reached")
	case err != nil || answer.ID == "" || len(answer.ID) > 64:
		return page{}, errors.New("the reply is not a whole page of APIBAN's")
	}
	return answer, nil
}

func (c *snapshot) addPage(answer page) error {
	var texts []string
	if json.Unmarshal(answer.Addresses, &texts) != nil {
		texts = make([]string, 1)
		if json.Unmarshal(answer.Addresses, &texts[0]) != nil {
			return errors.New("the reply is not a whole page of APIBAN's")
		}
	}
	p := part{Until: listedAt(answer.ID).Add(entryLife).Truncate(time.Hour).UTC()}
	for i, text := range texts {
		nets, err := addrlist.Parse(text)
		e := addrlist.Entry{Number: i + 1, InJSON: true, Nets: nets}
		if err != nil {
			p.skip(e.Place() + " of a page is not an address")
		} else {
			p.take(e)
		}
	}
	if p.Skipped > p.Entries {
		return p.notAList()
	} else if c.info().Entries+p.Entries > maxEntries {
		return fmt.Errorf("the list has more than %d entries", maxEntries)
	}
	var before part
	if last := len(c.Parts) - 1; last >= 0 && c.Parts[last].Until.Equal(p.Until) {
		before, c.Parts = c.Parts[last], c.Parts[:last]
	}
	p.list = union(before.list, p.list)
	p.Entries += before.Entries
	p.Skipped += before.Skipped
	p.FirstSkipped = cmp.Or(before.FirstSkipped, p.FirstSkipped)
	c.Parts, c.LastID = append(c.Parts, p), answer.ID
	return nil
}

// listedAt takes an ID for the time of its page's last entry, if it reads as a Unix time of the past week.
func listedAt(id string) time.Time {
	seconds, _ := strconv.ParseInt(id, 10, 64)
	if age := time.Since(time.Unix(seconds, 0)); age > 0 && age < entryLife {
		return time.Unix(seconds, 0)
	}
	return time.Now()
}
