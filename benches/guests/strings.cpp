// A string-heavy C++ program for the benchmark: builds a text, then splits, counts, sorts and joins it.

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <map>
#include <sstream>
#include <string>
#include <vector>

static std::string make_text(unsigned words)
{
    static const char *const syllables[] = {"twin", "plane", "snoop", "cache", "bus", "qua", "ntum", "ir"};
    std::ostringstream text;
    std::uint64_t state = 1;
    for (unsigned word = 0; word < words; ++word) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        for (unsigned part = 0; part <= state >> 62; ++part)
            text << syllables[state >> (32 + 3 * part) & 7];
        text << (state >> 20) % 10 << ' ';
    }
    return text.str();
}

int main()
{
    const unsigned total = 60000;
    const std::string text = make_text(total);
    std::istringstream stream(text);
    std::vector<std::string> words;
    std::map<std::string, unsigned> counts;
    for (std::string word; stream >> word;) {
        ++counts[word];
        words.push_back(word);
    }
    std::sort(words.begin(), words.end());
    std::string sorted, counted;
    for (const auto &word : words)
        sorted += word + ' ';
    for (const auto &[word, count] : counts)
        for (unsigned copy = 0; copy < count; ++copy)
            counted += word + ' ';
    const bool right = words.size() == total && sorted.size() == text.size() && sorted == counted;
    std::puts(right ? "Verification: SUCCESSFUL" : "Verification: UNSUCCESSFUL");
    return !right;
}
