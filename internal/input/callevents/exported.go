package callevents

// Endpoint returns the 101 of the channel PJSIP/101-00000007, or "" for a technology that has no accounts.
func Endpoint(channelName string) string { return channel{name: channelName}.endpoint() }

// Number returns what a dial string without its technology holds besides the endpoint, or "" if that is no number.
func Number(dialString, endpoint string) string {
	number, _ := numberIn(dialString, endpoint)
	return number
}
