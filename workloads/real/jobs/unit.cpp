// A unit that is costly in the usual way: standard headers, and containers of its own types.
#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <regex>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

template <int Kind> struct Record {
    std::string name;
    long amount = Kind;
};

template <int Kind> long total(const std::vector<std::string> &names) {
    std::vector<Record<Kind>> records;
    std::map<std::string, std::shared_ptr<Record<Kind>>> by_name;
    std::unordered_map<long, Record<Kind>> by_amount;
    for (const auto &name : names) {
        records.push_back({name});
        by_name[name] = std::make_shared<Record<Kind>>(records.back());
        by_amount[records.back().amount] = records.back();
    }
    std::ranges::sort(records, std::less{}, &Record<Kind>::name);
    return static_cast<long>(by_name.size() + by_amount.size());
}

template <int... Kinds>
long totals(const std::vector<std::string> &names, std::integer_sequence<int, Kinds...>) {
    return (total<100 * UNIT + Kinds>(names) + ...);
}

long report(const std::vector<std::string> &names) {
    return totals(names, std::make_integer_sequence<int, 4>{});
}
